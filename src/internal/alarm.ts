import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Fiber from "effect/Fiber"
import { type Host, isDue } from "./host.js"

/** The library's only timer: one sleeping fiber at most, and none while it is off. */
export class Alarm {
  private readonly host: Host
  private readonly ring: () => void
  private fiber: Fiber.Fiber<void> | undefined = undefined
  private target = Infinity
  private sleepsUntil = Infinity

  constructor(host: Host, ring: () => void) {
    this.host = host
    this.ring = ring
  }

  /** Rings once at the monotonic time `at`, in place of any earlier setting. `Infinity` turns it off. */
  set(at: number): void {
    this.target = at
    // A later target keeps the current sleep and sleeps again afterwards, which is cheaper than a new fiber each time.
    if (at < this.sleepsUntil || (at === Infinity && this.fiber !== undefined)) this.restart()
  }

  private restart(): void {
    const previous = this.fiber
    const at = this.sleepsUntil = this.target
    this.fiber = undefined
    previous?.interruptUnsafe()
    if (at === Infinity) return
    const fiber = this.fiber = this.host.fork(Effect.suspend(() => this.sleep(at)))
    fiber.addObserver(() => {
      if (this.fiber !== fiber) return
      this.fiber = undefined
      // Real timers can fire a little early.
      if (!isDue(this.target, this.host.now())) return this.restart()
      this.target = this.sleepsUntil = Infinity
      this.ring()
    })
  }

  private sleep(at: number): Effect.Effect<void> {
    const now = this.host.now()
    // Never ring inside `set`: its caller is in the middle of a change.
    if (isDue(at, now)) return Effect.yieldNow
    const nanos = Math.round((at - now) * 1e6)
    // A test clock adds sleeps up as doubles. Aiming 1 ns early keeps thirds of a second from landing just past 1000.
    return this.host.clock.sleep(Duration.millis((nanos % 1e6 === 0 ? nanos : nanos - 1) / 1e6))
  }
}
