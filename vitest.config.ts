import { createRequire } from "node:module"
import { dirname, resolve } from "node:path"
import { configDefaults, defineConfig } from "vitest/config"

/** The folder of a package as seen from `from`. The older majors of React and Solid live under test/. */
const installed = (name: string, from: string): string =>
  dirname(createRequire(resolve(from, "package.json")).resolve(`${name}/package.json`))

const react = (name: string, from: string) => ({
  extends: true as const,
  resolve: { alias: { "react-dom": installed("react-dom", from), react: installed("react", from) } },
  test: {
    name,
    include: ["test/react/*.test.tsx", "test/parity/pacer-react.test.tsx"],
    env: { MAJOR: name.split(" ")[1] }
  }
})

/** Solid has one build for browsers, here with its development checks, and one for servers. */
const solid = (name: string, from: string, builds: { readonly client: string; readonly server: string }) =>
  Object.entries(builds).map(([side, file]) => ({
    extends: true as const,
    resolve: { alias: [{ find: /^solid-js$/, replacement: resolve(installed("solid-js", from), "dist", file) }] },
    ssr: { resolve: { conditions: ["development"] } },
    test: {
      name: `${name} ${side}`,
      include: [`test/solid/${side}.test.ts`, `test/parity/pacer-solid.${side}.test.ts`],
      env: { MAJOR: name.split(" ")[1] },
      server: { deps: { inline: [/solid-js/, /@solidjs/] } }
    }
  }))

export default defineConfig({
  test: {
    testTimeout: 30_000,
    hookTimeout: 30_000,
    projects: [
      {
        extends: true,
        test: {
          name: "library",
          include: ["test/**/*.test.{ts,tsx}"],
          exclude: [...configDefaults.exclude, "test/{platforms,react,solid}/**", "test/parity/pacer-{react,solid}.*"]
        }
      },
      react("react 19", "."),
      react("react 18", "test/react/v18"),
      ...solid("solid 2", ".", { client: "solid.dev.js", server: "server.dev.js" }),
      ...solid("solid 1", "test/solid/v1", { client: "dev.js", server: "server.js" })
    ]
  }
})
