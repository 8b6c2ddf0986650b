/** A snapshot of the caller's `AsyncLocalStorage` stores. */
export interface AsyncContext {
  runInAsyncScope<This>(fn: (this: This) => void, self: This): void
}

type Builtins = { readonly process?: { getBuiltinModule?(id: string): unknown } }

// Looked up at run time, so that the same file loads in a browser.
const hooks = (globalThis as Builtins).process?.getBuiltinModule?.("node:async_hooks") as
  | { readonly AsyncResource: new(type: string) => AsyncContext }
  | undefined

/** The current async context, where the platform has one. */
export const captureContext = (): AsyncContext | undefined => hooks && new hooks.AsyncResource("effect-limits")

/** Runs `fn` in a captured context, or as it is when there is none. */
export const runIn = (context: AsyncContext | undefined, fn: () => void): void =>
  context ? context.runInAsyncScope(fn, undefined) : fn()
