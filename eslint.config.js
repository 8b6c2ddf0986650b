import tseslint from "typescript-eslint"
import { layers } from "./scripts/layers.js"

export default tseslint.config(
  { ignores: ["**/dist", "**/node_modules", ".cache"] },
  tseslint.configs.recommended,
  { rules: { "@typescript-eslint/no-unused-vars": ["error", { argsIgnorePattern: "^_", ignoreRestSiblings: true }] } },
  {
    files: ["src/**"],
    plugins: { layers },
    rules: {
      "@typescript-eslint/explicit-module-boundary-types": "error",
      "layers/direction": "error",
      "layers/no-circle": "error"
    }
  },
  {
    files: ["src/internal/engine/**"],
    rules: {
      "no-restricted-globals": [
        "error",
        "Promise",
        "setTimeout",
        "setImmediate",
        "queueMicrotask",
        "Date",
        "performance"
      ],
      "no-restricted-syntax": ["error", { selector: ":function[async=true]", message: "The engine has no promise." }]
    }
  },
  { files: ["**/*.cjs"], rules: { "@typescript-eslint/no-require-imports": "off" } },
  {
    files: ["test/**"],
    rules: {
      "no-restricted-syntax": ["error", {
        selector: "ExpressionStatement > CallExpression[callee.object.name='fc'][callee.property.name='assert']",
        message: "fc.assert gives a promise: return or await it, or the test cannot fail."
      }]
    }
  }
)
