/** The built library, loaded on demand so that no peer's process holds it. It and the suites share the root's effect. */
export const loadFacade = () => import("../../dist/promise/index.js")

export const loadEffectApi = async () => ({
  Effect: await import("effect/Effect"),
  Limiter: await import("../../dist/Limiter.js")
})
