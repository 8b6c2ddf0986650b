/** All that the store needs of a Redis client. Write one for a client that `redisStore` does not know. */
export interface RedisAdapter {
  /**
   * Sends `EVAL` or `EVALSHA`, and resolves with the script's result. `script` is the source or its SHA-1. It must reject
   * with Redis's own error, by which `NOSCRIPT` and `CROSSSLOT` are known.
   */
  evaluate(
    command: "EVAL" | "EVALSHA",
    script: string,
    keys: Array<string>,
    args: Array<string>
  ): PromiseLike<unknown>
  /**
   * Subscribes, and resolves with the function that ends the subscription. Call `onLost` if it ends by itself. Without
   * this function, calls that wait for another process ask every 50 ms.
   */
  subscribe?:
    | ((channel: string, onMessage: (message: string) => void, onLost: () => void) => PromiseLike<() => unknown>)
    | undefined
}
