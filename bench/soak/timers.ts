/** Tracks every pending `setTimeout` and `setInterval`, also those that would not hold the process open. */
export const trackTimers = (): { readonly pending: number; readonly created: number } => {
  const { clearTimeout, setInterval, setTimeout } = globalThis
  const pending = new Set<unknown>()
  let created = 0
  const track = <T>(timer: T): T => {
    created++
    pending.add(timer)
    return timer
  }
  const clear = (timer: NodeJS.Timeout) => {
    pending.delete(timer)
    clearTimeout(timer)
  }
  Object.assign(globalThis, {
    setTimeout: (callback: (...args: Array<unknown>) => void, millis?: number, ...args: Array<unknown>) => {
      const timer: NodeJS.Timeout = setTimeout(() => {
        pending.delete(timer)
        callback(...args)
      }, millis)
      return track(timer)
    },
    setInterval: (...args: Parameters<typeof setInterval>) => track(setInterval(...args)),
    clearTimeout: clear,
    clearInterval: clear
  })
  return {
    get pending() {
      return pending.size
    },
    get created() {
      return created
    }
  }
}
