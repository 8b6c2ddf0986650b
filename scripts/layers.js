/** ESLint rules that keep the imports of `src` pointing one way. Imports of types count too. */
import { existsSync, readFileSync } from "node:fs"
import { dirname, join, relative, resolve, sep } from "node:path"
import ts from "typescript"

const root = resolve(import.meta.dirname, "../src")

const shared = ["LimiterError.ts", "internal/model/", "internal/options/", "internal/platform/"]
const engine = [...shared, "internal/rates/", "internal/engine/", "internal/inspect/", "internal/keys/"]
const effect = [...engine, "internal/effect/"]
const features = [...effect, /^internal\/(adaptive|calls|memo|pacing|pipeline|workQueue)\//]
const modules = /^\w+\.ts$/

/** What each part may import besides its own files. The first part that a file is in applies. */
const allowed = [
  ["LimiterError.ts", []],
  ["internal/model/", ["LimiterError.ts"]],
  ["internal/options/", ["LimiterError.ts", "internal/model/"]],
  ["internal/platform/", []],
  ["internal/schema/", ["LimiterError.ts", "internal/model/", "internal/options/"]],
  ["internal/engine/queue/", []],
  ["internal/rates/", shared],
  // A call is traced and warned of as it arrives.
  ["internal/engine/", [...shared, "internal/rates/", /^internal\/inspect\/(debug|warnings)\.ts$/]],
  ["internal/inspect/", [...shared, "internal/rates/", "internal/engine/"]],
  ["internal/sharing/", [...shared, "internal/rates/", "internal/engine/"]],
  ["internal/keys/", engine],
  ["internal/effect/", engine],
  ["internal/hooks/", [...features, "promise/"]],
  ["internal/", features],
  ["promise/", [...features, "Adaptive.ts"]],
  ["http/", [...shared, "internal/gateway.ts", "internal/effect/", "promise/", modules]],
  ["redis/", [...shared, "internal/sharing/index.ts", "internal/effect/catching.ts"]],
  ["store/", [...shared, /^internal\/sharing\/(index|transactions)\.ts$/, "internal/effect/catching.ts"]],
  ["disk/", [...shared, "internal/memo/", "promise/"]],
  ["react/", [...features, "promise/", "internal/hooks/"]],
  ["solid/", [...features, "promise/", "internal/hooks/"]],
  ["LimiterSchema.ts", [...shared, "internal/schema/"]],
  [modules, features]
]

/** Packages that a part must do without. */
const barred = [
  [/./, /^effect$/, "Import the module (effect/Effect): the barrel is slow to load."],
  [/^(?!redis\/|disk\/)/, /^node:/, "This file must load in a browser."],
  [
    /^internal\/(engine|inspect|keys|rates|sharing)\//,
    /^effect\/(Effect|Fiber|Scheduler|Stream)$/,
    "The engine has no fiber."
  ]
]

const isIn = (file, part) => typeof part === "string" ? file.startsWith(part) : part.test(file)
const nameOf = (path) => relative(root, path).split(sep).join("/")
const targetOf = (file, specifier) => nameOf(join(root, dirname(file), specifier)).replace(/\.js$/, ".ts")

const importsByFile = new Map()

const importsOf = (file) => {
  if (!importsByFile.has(file)) {
    const text = existsSync(join(root, file)) ? readFileSync(join(root, file), "utf8") : ""
    const specifiers = ts.preProcessFile(text).importedFiles.map(({ fileName }) => fileName)
    importsByFile.set(file, specifiers.filter((each) => each.startsWith(".")).map((each) => targetOf(file, each)))
  }
  return importsByFile.get(file)
}

/** The files on a way from one to another, if there is one. */
const way = (from, to, seen = new Set()) => {
  if (from === to) return [to]
  if (seen.has(from)) return undefined
  seen.add(from)
  for (const next of importsOf(from)) {
    const rest = way(next, to, seen)
    if (rest) return [from, ...rest]
  }
}

/** A rule from a function that gives the complaint about one import, if any. */
const rule = (complaint) => ({
  create(context) {
    const check = ({ source }) => {
      const message = typeof source?.value === "string" && complaint(nameOf(context.filename), source.value)
      if (message) context.report({ node: source, message })
    }
    return {
      ImportDeclaration: check,
      ImportExpression: check,
      ExportAllDeclaration: check,
      ExportNamedDeclaration: check
    }
  }
})

export const layers = {
  rules: {
    "direction": rule((file, specifier) => {
      if (!specifier.startsWith(".")) {
        return barred.find(([where, what]) => where.test(file) && what.test(specifier))?.[2]
      }
      const [part, others] = allowed.find(([each]) => isIn(file, each))
      const target = targetOf(file, specifier)
      const own = part === "internal/" ? [] : [part]
      if (![...own, ...others].some((each) => isIn(target, each))) {
        return `${file} may not import ${target}; see docs/architecture.md.`
      }
    }),
    "no-circle": rule((file, specifier) => {
      const back = specifier.startsWith(".") && way(targetOf(file, specifier), file)
      return back && `These files import each other in a circle: ${[file, ...back].join(" → ")}`
    })
  }
}
