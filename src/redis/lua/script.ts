/** The one script. It decides a list of reports; `wire.ts` has their form, and docs/redis.md what is stored. */
import { atOnce } from "./atOnce.js"
import { basics } from "./basics.js"
import { decide } from "./decide.js"
import { fixedWindow } from "./fixedWindow.js"
import { line } from "./line.js"
import { migration } from "./migration.js"
import { receipts } from "./receipts.js"
import { records } from "./records.js"
import { placed } from "./rule.js"
import { slidingWindow, slidingWindowAtOnce } from "./slidingWindow.js"
import { spaced } from "./spaced.js"
import { storage } from "./storage.js"
import { tokenBucket } from "./tokenBucket.js"

const run = `
-- Redis begins its errors with a code in capitals. Before version 7 that follows the script's place and a dash.
local function serverError(text)
  local found = string.match(text, "^%u%u%u+ .*") or string.match(text, " %-(%u%u%u+ .*)")
  return found and not find(found, "^WRONGTYPE") and found
end

local replies, place, decide = {}, 0, nil
for _, report in ipairs(reports) do
  report[2] = process .. report[2]
  local text, id, first, lead, _, stay, asks, news, count = unpack(report)
  local rates = lead >= 0 and #asks == 1 and not (first or news) and readPlan(ARGV[text]).rates or none
  for _ = 1, count do
    place = place + 1
    index = keys[limits + place]
    local key, seq, ok, reply = keys[place], firstSeq + place - 1, false, nil
    if rates[1] then ok, reply = pcall(decideAtOnce, key, rates, seq, id, lead, stay, asks[1]) end
    if not (ok and reply) then
      decide = decide or makeDecide()
      ok, reply = pcall(decide, key, keys[2 * limits + place], ARGV[text], seq, report)
    end
    if not ok then
      -- One limit with a foreign value under its key must not fail the others. What ails the server is for the client to see.
      reply = type(reply) == "table" and reply.err or tostring(reply)
      if serverError(reply) then return { err = serverError(reply) } end
    end
    replies[place] = reply
  end
end
return replies
`

const whole = storage + slidingWindow + records + line + migration + decide

/** The script's source. */
export const script: string = /* @__PURE__ */ placed(
  basics + tokenBucket + fixedWindow + spaced + slidingWindowAtOnce + receipts + atOnce
    + `local function makeDecide()${whole}return decide end` + run
)
