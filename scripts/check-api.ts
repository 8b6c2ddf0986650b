/**
 * Compares the built public API with api.txt; `--write` updates that. The listing has each entry's exports, then every
 * declaration they reach, so a change to a type that is only referred to shows too. Exports need a doc comment.
 */
import { readFileSync, writeFileSync } from "node:fs"
import { relative, resolve } from "node:path"
import ts from "typescript"

const entries = Object.entries<{ types?: string }>(JSON.parse(readFileSync("package.json", "utf8")).exports)
  .flatMap(([name, { types }]) => types ? [{ name: `effect-limits${name.slice(1)}`, file: resolve(types) }] : [])
const program = ts.createProgram(entries.map(({ file }) => file), { module: ts.ModuleKind.NodeNext, strict: true })
const checker = program.getTypeChecker()
const printer = ts.createPrinter({ removeComments: true })
const reached = new Set<ts.Node>()
const problems: Array<string> = []

const fileOf = (node: ts.Node): string => relative("dist", node.getSourceFile().fileName).replace(/\.d\.ts$/, "")
const target = (symbol: ts.Symbol): ts.Symbol =>
  symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol

const reach = (symbol: ts.Symbol): void => {
  for (const declaration of target(symbol).declarations ?? []) {
    const statement = ts.isVariableDeclaration(declaration) ? declaration.parent.parent : declaration
    const topLevel = statement.parent !== undefined && ts.isSourceFile(statement.parent)
    if (!topLevel || fileOf(statement).startsWith("..") || reached.has(statement)) continue
    reached.add(statement)
    const visit = (node: ts.Node): void => {
      // The base class that Effect's TaggedError gives has one in a constraint, which no user meets.
      if (node.kind === ts.SyntaxKind.AnyKeyword && !symbol.name.endsWith("_base")) {
        problems.push(`${fileOf(node)}: ${symbol.name} uses any`)
      }
      const referred = ts.isIdentifier(node) && checker.getSymbolAtLocation(node)
      if (referred) reach(referred)
      ts.forEachChild(node, visit)
    }
    visit(statement)
  }
}

const sections = entries.map(({ file, name }) => {
  const exports = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)!)!)
  for (const symbol of exports) {
    reach(symbol)
    const isModule = target(symbol).flags & ts.SymbolFlags.ValueModule
    const documented = target(symbol).getDocumentationComment(checker).length > 0
    if (!isModule && !documented) problems.push(`${name}: ${symbol.name} has no doc comment`)
  }
  return `# ${name}\n${exports.map((symbol) => symbol.name).sort().join("\n")}`
})
const declarations = [...reached].map((node) =>
  `// ${fileOf(node)}\n${printer.printNode(ts.EmitHint.Unspecified, node, node.getSourceFile())}`
)
const listing = `${[...sections, "# Declarations", ...declarations.sort()].join("\n\n")}\n`

if (process.argv.includes("--write")) writeFileSync("api.txt", listing)
else if (readFileSync("api.txt", "utf8") !== listing) {
  problems.push("The public API differs from api.txt. If that is meant, run `npm run check:api -- --write`.")
}
console.log(problems.join("\n") || `${entries.length} entries and ${reached.size} declarations match api.txt`)
process.exitCode = problems.length > 0 ? 1 : 0
