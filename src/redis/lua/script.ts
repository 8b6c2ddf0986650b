/** The one script. It decides a list of reports; `wire.ts` has their form, and docs/redis.md what is stored. */
import { atOnce, takeByRule } from "./atOnce.js"
import { basics } from "./basics.js"
import { decide } from "./decide.js"
import { fixedWindow } from "./fixedWindow.js"
import { line } from "./line.js"
import { migration } from "./migration.js"
import { receipts } from "./receipts.js"
import { records } from "./records.js"
import { placed, rules } from "./rule.js"
import { slidingWindow, takeFromLog } from "./slidingWindow.js"
import { spaced } from "./spaced.js"
import { storage } from "./storage.js"
import { tokenBucket } from "./tokenBucket.js"

/** The script has three parts, each of which is set up only when a report needs it. */
const whole = `local function makeDecide()${
  storage + slidingWindow + records + line + migration + decide
}return decide end`
const others = `local function makeOthers()${
  rules + tokenBucket + fixedWindow + spaced + takeByRule + whole
} return takeOf, makeDecide end`

const run = `
local replies, place, takeOf, makeDecide, decide = {}, 0, nil, nil, nil
for row = 1, #reports do
  local report = reports[row]
  report[2] = process .. report[2]
  local text, id, first, lead, _, stay, asks, news, count = unpack(report)
  local rates = lead >= 0 and #asks == 1 and not (first or news) and readPlan(ARGV[text]).rates or none
  for each = 1, #rates do
    local r = rates[each]
    if r.algorithm == "sliding-window" then r.unspent, r.take = newLog, takeFromLog
    elseif not r.take then
      if not takeOf then takeOf, makeDecide = makeOthers() end
      r.unspent, r.take = takeOf(r.algorithm)
    end
  end
  for _ = 1, count do
    place = place + 1
    index = keys[limits + place]
    local key, seq, ok, reply = keys[place], firstSeq + place - 1, false, nil
    local packed = written[key]
    if packed == nil then packed = read[place] end
    if rates[1] and (packed or not anyOld) then
      ok, reply = pcall(decideAtOnce, key, packed, rates, seq, id, lead, stay, asks[1])
    end
    if not (ok and reply) then
      if not takeOf then takeOf, makeDecide = makeOthers() end
      decide = decide or makeDecide()
      ok, reply = pcall(decide, key, packed, keys[2 * limits + place], ARGV[text], seq, report)
    end
    if not ok then
      -- One limit with a foreign value under its key must not fail the others, but what ails the server is for the client
      -- to see. Redis begins such errors with a code in capitals, before version 7 after the script's place and a dash.
      reply = type(reply) == "table" and reply.err or tostring(reply)
      local ofServer = string.match(reply, "^%u%u%u+ .*") or string.match(reply, " %-(%u%u%u+ .*)")
      if ofServer and not find(ofServer, "^WRONGTYPE") then return { err = ofServer } end
    end
    replies[place] = reply
  end
end
return replies
`

/** The script's source. */
export const script: string = /* @__PURE__ */ placed(basics + takeFromLog + receipts + atOnce + others + run)
