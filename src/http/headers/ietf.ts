/** The fields of the IETF RateLimit drafts, from 6 on. */
import { type BareItem, type InnerList, type Item, parseDictionary, parseList, Token } from "structured-headers"
import { isStated, type Lookup, type Quota } from "./model.js"
import { fromSeconds, readAmount, readReset } from "./values.js"

type Member = Item | InnerList

/** A structured field that does not parse is ignored as a whole. */
const parsed = <A>(parse: (text: string) => A, text: string | undefined): A | undefined => {
  try {
    return text === undefined ? undefined : parse(text)
  } catch {
    return undefined
  }
}

const amountOf = (value: BareItem | Array<Item> | undefined): number | undefined =>
  typeof value === "number" && value >= 0 ? value : undefined

const textOf = (value: BareItem | Array<Item> | undefined): string | undefined =>
  typeof value === "string" || value instanceof Token ? value.toString() : undefined

const parameter = (member: Member | undefined, key: string): number | undefined => amountOf(member?.[1].get(key))

/** Stacked middleware can repeat a name; the nth item then belongs to the nth policy of that name. */
const byName = (members: ReadonlyArray<Member>): Map<string, Member> => {
  const named = new Map<string, Member>()
  const counts = new Map<string, number>()
  for (const member of members) {
    const name = textOf(member[0])
    if (name === undefined) continue
    const count = (counts.get(name) ?? 0) + 1
    counts.set(name, count)
    named.set(count === 1 ? name : `${name}#${count}`, member)
  }
  return named
}

/** Draft 8 and later: `"burst";r=50;t=30`, with `"burst";q=100;w=60` as its policy. */
const namedQuotas = (items: ReadonlyArray<Member>, policies: ReadonlyArray<Member>): Array<Quota> => {
  const policyOf = byName(policies)
  return [...byName(items)].map(([name, item]) => {
    const policy = policyOf.get(name)
    const unit = textOf(policy?.[1].get("qu"))
    return {
      name,
      unit: unit === "requests" || unit === "request" ? undefined : unit,
      remaining: parameter(item, "r"),
      limit: parameter(policy, "q"),
      resetIn: fromSeconds(parameter(item, "t")),
      window: fromSeconds(parameter(policy, "w")),
      gradual: false
    }
  })
}

/** Drafts 6 and 7 report one quota, whose policy is the one with the same limit: `100;w=60`. */
const soleQuota = (header: Lookup, policies: ReadonlyArray<Member>, sentAt: number): Quota => {
  const fields = parsed(parseDictionary, header("ratelimit"))
  const field = (key: string): number | undefined => amountOf(fields?.get(key)?.[0])
  const limits = parsed(parseList, header("ratelimit-limit")) ?? []
  // Docker Hub gives the window with the count too: `76;w=21600`.
  const [left] = parsed(parseList, header("ratelimit-remaining")) ?? []
  const limit = field("limit") ?? amountOf(limits[0]?.[0])
  const policy = [...policies, ...limits].find(([quota, parameters]) => quota === limit && parameters.has("w"))
  return {
    name: "default",
    unit: undefined,
    remaining: field("remaining") ?? readAmount(header("ratelimit-remaining")?.split(";")[0]),
    limit,
    resetIn: readReset(field("reset")?.toString() ?? header("ratelimit-reset"), sentAt),
    window: fromSeconds(parameter(policy, "w") ?? parameter(left, "w")),
    gradual: false
  }
}

/** The quotas in the newest draft's form that the reply has. */
export const ietfQuotas = (header: Lookup, sentAt: number): Array<Quota> => {
  const policies = parsed(parseList, header("ratelimit-policy")) ?? []
  const named = namedQuotas(parsed(parseList, header("ratelimit")) ?? [], policies).filter(isStated)
  return named.length > 0 ? named : [soleQuota(header, policies, sentAt)]
}
