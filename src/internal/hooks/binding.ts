/** Ties an instance to a component, in no framework's terms. */
import * as Predicate from "effect/Predicate"
import { invalidOptions } from "../options/errors.js"
import { mapOption, sameOption } from "./compare.js"

type Options = Readonly<Record<string, unknown>>
type Callback = (...args: never) => unknown

/** Lets a component choose what its unmounting does. */
export interface UnmountOption<Instance> {
  /** Called instead of the default, which drops waiting calls, aborts running ones and refuses later ones. */
  readonly onUnmount?: ((instance: Instance) => void) | undefined
}

/** How to make and stop one kind of instance. */
export interface Kind<Instance> {
  create(callback: Callback, options: never): Instance
  update(instance: Instance, changes: never): void
  /** Gives the function that undoes it, since React can show a hidden component again. */
  stop(instance: Instance): () => void
  /** Turns a short form of the options into an object. */
  readonly expand?: ((options: unknown) => unknown) | undefined
  /** Options that only `create` takes. */
  readonly fixed: ReadonlyArray<string>
}

/** A copy of the options as they are now. It reads every part, so that Solid tracks them all. */
export const readOptions = (kind: Kind<unknown>, given: unknown): Options => {
  const options = kind.expand ? kind.expand(given) : given
  if (!Predicate.isObject(options)) throw invalidOptions("options", options, "an object")
  const copy = (key: string): unknown =>
    kind.fixed.includes(key) ? options[key] : mapOption(options[key], (leaf) => leaf)
  return Object.fromEntries(Object.keys(options).map((key) => [key, copy(key)]))
}

const unset = (options: unknown): Options =>
  Object.fromEntries(Object.keys(options ?? {}).map((key) => [key, undefined]))

/** An instance that always uses the latest callback and options of its component. */
export class Binding<Instance> {
  readonly instance: Instance
  private readonly kind: Kind<Instance>
  private callback: Callback
  private options: Options
  /** The options that the instance has been told of. */
  private applied: Options
  private mounted = true
  private restart: (() => void) | undefined = undefined

  /** `options` come from `readOptions`. Throws `InvalidOptions`. */
  constructor(kind: Kind<Instance>, callback: Callback, options: Options) {
    const { onUnmount, ...own } = options
    if (typeof callback !== "function") throw invalidOptions("fn", callback, "a function")
    if (onUnmount !== undefined && typeof onUnmount !== "function") {
      throw invalidOptions("onUnmount", onUnmount, "a function")
    }
    this.kind = kind
    this.callback = callback
    this.applied = this.options = options
    const latest = (): Callback => this.callback
    this.instance = kind.create(function(this: unknown, ...args: Array<unknown>) {
      return Reflect.apply(latest(), this, args)
    }, Object.fromEntries(Object.keys(own).map((key) => [key, this.live(key)])) as never)
  }

  /** Takes the latest functions into use. It notifies nobody, so it is safe where a render may not be caused. */
  remember(callback: Callback, options: Options): void {
    this.callback = callback
    this.options = options
  }

  /** Passes on the options that changed, and only those: a render must not undo a `pause`. Throws `InvalidOptions`. */
  apply(): void {
    const { applied, kind, options } = this
    const changed = Object.keys({ ...applied, ...options }).filter((key) =>
      key !== "onUnmount" && !kind.fixed.includes(key) && !sameOption(applied[key], options[key])
    )
    if (changed.length === 0) return
    const changes = Object.fromEntries(changed.map((key) => [key, this.live(key)]))
    // `update` merges the parts of `queue`, so one that is gone has to be named.
    if (Predicate.isObject(changes.queue)) changes.queue = { ...unset(applied.queue), ...changes.queue }
    kind.update(this.instance, changes as never)
    this.applied = options
  }

  mount(): void {
    const { restart } = this
    this.mounted = true
    this.restart = undefined
    restart?.()
  }

  unmount(): void {
    if (!this.mounted) return
    this.mounted = false
    const { onUnmount } = this.options as UnmountOption<Instance>
    if (onUnmount) onUnmount(this.instance)
    else this.restart = this.kind.stop(this.instance)
  }

  /** An option in which each function stands for the latest one in its place. */
  private live(key: string): unknown {
    if (this.kind.fixed.includes(key)) return this.options[key]
    return mapOption(
      this.options[key],
      (leaf, path) =>
        typeof leaf !== "function" ? leaf : (...args: Array<unknown>) => {
          const latest = path.reduce((part, step) => (part as Options | undefined)?.[step as string], this.options[key])
          return (typeof latest === "function" ? latest : leaf)(...args)
        }
    )
  }
}
