/** The Effect face of a pacer. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Queue from "effect/Queue"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { type InvalidOptions, LimiterError } from "../../LimiterError.js"
import { changing, decoding } from "../effect/catching.js"
import { stepAside, waking } from "../effect/waking.js"
import { closed, invalidOptions } from "../options/errors.js"
import { currentHost, type EffectHost } from "../platform/effectHost.js"
import type { Pacer, PacerClass, State } from "./pacer.js"
import type { Reply } from "./reply.js"
import type { Run, Runner } from "./run.js"

/** The controls of a paced function whose runs give an `A` or fail with an `E`. */
export interface Controls<Args extends Array<unknown>, A, E, Options, State> {
  /** Makes a call and does not wait for it. False if it was refused. A failure goes to `onError`, or to the log. */
  readonly offer: (...args: Args) => Effect.Effect<boolean>
  /** Fails the waiting calls with `Cleared`. */
  readonly cancel: Effect.Effect<void>
  /** Like `cancel`, and interrupts the runs in progress, whose callers fail with `Cleared` too. */
  readonly abort: Effect.Effect<void>
  /** Runs the waiting calls now, and waits for that run and all earlier ones. Gives its result; `undefined` when none waits. */
  readonly flush: Effect.Effect<A | undefined, E | LimiterError>
  /** Like `cancel`, and forgets earlier runs and the totals. */
  readonly reset: Effect.Effect<void>
  /** Changes the given options, also for waiting calls. One given as `undefined` returns to its default. */
  readonly update: (options: Partial<Options>) => Effect.Effect<void, InvalidOptions>
  readonly state: Effect.Effect<State>
  /** The state now and after each change, until the scope closes. A slow reader skips to the latest. */
  readonly changes: Stream.Stream<State>
}

type Work = (...args: never) => Effect.Effect<unknown, unknown, unknown>

/** The run that a fiber belongs to. */
const CurrentRun = /* @__PURE__ */ Context.Reference<Run | undefined>("effect-limits/CurrentRun", {
  defaultValue: () => undefined
})

const inFiber = (host: EffectHost, work: Work): Runner => ({ args }, run, done) => {
  // The host carries the context of `make`, which is where the function's requirements were asked for.
  const task = Effect.suspend(() => work(...args as never)) as Effect.Effect<unknown, unknown>
  const fiber = host.fork(Effect.provideService(task, CurrentRun, run))
  run.whenStopped(() => fiber.interruptUnsafe())
  fiber.addObserver(done)
}

const awaitReply = (ask: () => Reply | undefined): Effect.Effect<unknown, unknown> =>
  Effect.callback((resume) => {
    const reply = waking(ask)
    if (!reply) return resume(Effect.undefined)
    return Effect.sync(reply.listen((ending) => resume(stepAside()?.pipe(Effect.andThen(ending)) ?? ending)))
  })

const offered = /* @__PURE__ */ new WeakSet<Reply>()

const offer = (pacer: Pacer, args: Array<unknown>): boolean => {
  const reply = pacer.call({ args })
  if (offered.has(reply)) return true
  offered.add(reply)
  // This listener never leaves, so no interruption of another caller can drop the run.
  reply.listen((ending) => {
    if (ending._tag === "Success" || reply.dropped || pacer.settings.onError) return
    pacer.host.logError("a paced function failed", ending.cause)
  })
  return !reply.refused
}

const changesOf = (pacer: Pacer): Stream.Stream<State> =>
  Stream.callback<State>((queue) => {
    const publish = (): void => {
      const state = pacer.getState()
      Queue.offerUnsafe(queue, state)
      if (state.closed && state.running === 0) Queue.endUnsafe(queue)
    }
    return Effect.acquireRelease(
      Effect.sync(() => {
        publish()
        return pacer.watchers.add(publish)
      }),
      (stop) => Effect.sync(stop)
    )
  }, { bufferSize: 1, strategy: "sliding" })

const aborted = (): LimiterError => new LimiterError({ reason: { _tag: "Cleared", message: "The run was aborted" } })

const faceOf = (pacer: Pacer): unknown =>
  Object.assign(
    (...args: Array<unknown>) => awaitReply(() => pacer.call({ args })),
    {
      offer: (...args) => changing(() => offer(pacer, args)),
      cancel: changing(() => pacer.cancel()),
      abort: changing(() => pacer.abort(aborted())),
      flush: CurrentRun.use((run) => awaitReply(() => pacer.flush(run).whole)),
      reset: changing(() => pacer.reset()),
      update: (options) => decoding(() => pacer.update(options)),
      state: Effect.sync(() => pacer.getState()),
      changes: changesOf(pacer)
    } satisfies Controls<Array<unknown>, unknown, unknown, unknown, State>,
    pacer.spent && { snapshot: Effect.sync(() => pacer.spent!()) }
  )

/** A paced function that closes with its scope, and outlives none of its runs. */
export const makePaced = <Face, R>(
  Kind: PacerClass,
  work: Work,
  options: unknown
): Effect.Effect<Face, InvalidOptions, R | Scope.Scope> =>
  Effect.map(
    Effect.acquireRelease(
      Effect.flatMap(currentHost, (host) =>
        decoding(() => {
          if (typeof work !== "function") throw invalidOptions("f", work, "a function that returns an effect")
          return new Kind(host, inFiber(host, work), options)
        })),
      (pacer) =>
        Effect.callback<void>((resume) => {
          pacer.close()
          pacer.abort(closed())
          pacer.whenIdle(() => resume(Effect.void))
        })
    ),
    (pacer) => faceOf(pacer) as Face
  )
