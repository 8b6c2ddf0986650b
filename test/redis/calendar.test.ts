import { expect, it } from "@effect/vitest"
import { Effect } from "effect"
import { describeDecisions } from "../store/support/places.js"
import { fleetOf } from "./support/fleet.js"

const DAY = 86_400_000

describeDecisions("calendar windows", (place) => {
  const day = { limit: 1, window: "1 day", timeZone: "America/Los_Angeles" }

  it.effect.each(
    [
      [day, ["2027-03-13T20:00Z", "2027-03-14T08:00Z", "2027-03-15T07:00Z", "2027-03-16T07:00Z"]],
      [day, ["2027-11-06T20:00Z", "2027-11-07T07:00Z", "2027-11-08T08:00Z", "2027-11-09T08:00Z"]],
      ["1/month", ["2028-01-31T12:00Z", "2028-02-01T00:00Z", "2028-03-01T00:00Z", "2028-04-01T00:00Z"]]
    ] as const
  )("open at the zone's midnight, also across a change of its clocks: %j", ([rate, dates]) =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate }, { lease: "100 days", timeout: 1000 })
      yield* t.clock.setTime(Date.parse(dates[0]))
      const pair = [t.join(), t.join()]
      for (const i of dates.keys()) yield* t.call(pair[i % 2], `${i}`)
      yield* t.advance(70 * DAY)
      expect(Object.values(t.log).sort()).toEqual(dates.map((date) => Date.parse(date)))
    }))

  it.effect("follow the server's clock, and count each zone apart", () =>
    Effect.gen(function*() {
      const t = yield* fleetOf(place.client, { rate: day })
      yield* t.clock.setTime(Date.parse("2027-01-10T07:00Z"))
      t.traffic.skew = 2 * 3_600_000
      const [here, tokyo] = [t.join(), t.join({ rate: { ...day, timeZone: "Asia/Tokyo" } })]
      yield* t.call(here, "here")
      yield* t.call(tokyo, "tokyo")
      expect([here, tokyo].map((each) => each.stats().rates[0].resetIn / 3_600_000)).toEqual([23, 6])
    }))
})
