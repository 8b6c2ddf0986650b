import { Effect } from "effect"
import { uniqueName } from "../redis/support/server.js"
import { type Place, virtualFleet } from "../redis/support/virtual.js"
import { describeDatabases, describeFunction } from "../store/support/places.js"
import { conformance } from "./suite.js"

const suite = (place: { readonly client: Place }) =>
  conformance(Effect.gen(function*() {
    const { advance, process } = yield* virtualFleet(place.client)
    return { advance, options: { name: uniqueName(), store: process().store } }
  }))

describeFunction("on a store of one function", suite)
describeDatabases("on a database", suite)
