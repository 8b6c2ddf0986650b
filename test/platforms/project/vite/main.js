import { Effect } from "effect"
import { Limiter } from "effect-limits"
import { createFetch } from "effect-limits/http"
import { createLimiter, debounce, memoize } from "effect-limits/promise"
import { scenario } from "../scenario.js"

const seen = await scenario({ Effect }, { Limiter }, { createLimiter, debounce, memoize }, { createFetch })
document.body.appendChild(document.createElement("output")).textContent = JSON.stringify(seen)
