/**
 * What Redis remembers of a holder that holds nothing, so that a repeated report counts once and a lost one can be undone.
 * A limit's receipts are one string in its state, which costs little to read however many servers use the limit.
 * Each has the holder's name, the number of its last report, when it ends, and that report's charges, as triples (born,
 * ticket, cost) in MessagePack.
 */
export const receipts: string = `
-- Their place in the state is a number, since a name would add to the memory of every key.
local SEEN = 1
local RECEIPT, MOST_RECEIPT_BYTES = "<sI6I6Hc0", 4096
-- For how many milliseconds a report is remembered.
local RECEIPT_OF_GRANTS, RECEIPT_OF_CHARGES = 60000, 600000

-- Gives the receipts of all other holders, and then the fields of this one's if it has one.
local function splitReceipts(id)
  local seen = state[SEEN] or ""
  local from = find(seen, id .. "\\0", 1, true)
  if from then
    local _, seq, ends, charges, rest = unpackAt(RECEIPT, seen, from)
    return rest - from == #seen and "" or sub(seen, 1, from - 1) .. sub(seen, rest), seq, ends, charges
  end
  -- Only a newcomer makes them grow, so that is when those go that have ended.
  from = 1
  while from <= #seen do
    local _, _, ends, _, rest = unpackAt(RECEIPT, seen, from)
    if ends <= now then seen = sub(seen, 1, from - 1) .. sub(seen, rest) else from = rest end
  end
  return seen
end
`
