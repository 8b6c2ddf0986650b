/** A store at the top of a module, on an adapter that reaches Redis over HTTP. */
import { createGuard } from "effect-limits/http"
import { createKeyed, createLimiter } from "effect-limits/promise"
import { redisStore } from "effect-limits/redis"

const store = redisStore(
  {
    async evaluate(command, script, keys, args) {
      const body = JSON.stringify([command, script, keys.length, ...keys, ...args])
      const { error, result } = await (await fetch("http://redis/", { method: "POST", body })).json()
      if (error) throw new Error(error)
      return result
    }
  },
  { timeout: "3s" }
)

const perUser = createKeyed({ name: "users", rate: "4/hour", store })
const everyone = createLimiter({ name: "everyone", rate: "1000/hour", store })
const capped = createLimiter({ name: "cap", concurrency: 2, store })
const guards = {
  plain: createGuard(perUser),
  within: createGuard(perUser, { within: everyone }),
  free: createGuard(perUser, { settle: () => 0 })
}

const answer = async (request, route, key) => {
  if (route === "left") return Response.json((await perUser.get(key).stats({ fresh: true })).rates[0].remaining)
  if (route === "cap") return new Response(await capped.run(async () => (await fetch("http://upstream/")).text()))
  return guards[route](request, () => new Response("ok"), { key })
}

export default {
  async fetch(request, _env, ctx) {
    const { pathname, search } = new URL(request.url)
    const response = await answer(request, ...pathname.split("/").slice(1))
    if (search === "?flush") ctx.waitUntil(store.flush())
    return response
  }
}
