import tseslint from "typescript-eslint"

const forbid = (files, ...patterns) => ({
  files,
  rules: {
    "no-restricted-imports": ["error", {
      paths: [{ name: "effect", message: "Import the module (effect/Effect): the barrel is slow to load." }],
      patterns: patterns.map((regex) => ({ regex, message: "Imports point one way; see docs/architecture.md." }))
    }]
  }
})

const plugIns = "(^|/)(http|redis|disk|react|solid)(/|$)"

export default tseslint.config(
  { ignores: ["dist", "**/node_modules", ".cache"] },
  tseslint.configs.recommended,
  { rules: { "@typescript-eslint/no-unused-vars": ["error", { argsIgnorePattern: "^_", ignoreRestSiblings: true }] } },
  { files: ["src/**"], rules: { "@typescript-eslint/explicit-module-boundary-types": "error" } },
  {
    files: ["test/**"],
    rules: {
      "no-restricted-syntax": ["error", {
        selector: "ExpressionStatement > CallExpression[callee.object.name='fc'][callee.property.name='assert']",
        message: "fc.assert gives a promise: return or await it, or the test cannot fail."
      }]
    }
  },
  forbid(["src/**"]),
  forbid(["src/promise/**"], plugIns, "^node:"),
  forbid(["src/*.ts", "src/internal/**"], plugIns, "^node:", "/promise/")
)
