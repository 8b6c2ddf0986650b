/** @jsxImportSource @solidjs/web */
import { render } from "@solidjs/web"
import {
  createAsyncQueuedState,
  createAsyncRateLimiter,
  createDebouncedValue,
  createThrottledValue,
  Subscribe
} from "effect-limits/solid"
import { createSignal, For } from "solid-js"

const sleep = (millis: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, millis))

const Values = () => {
  const [text, setText] = createSignal("")
  const [wait, setWait] = createSignal(800)
  const [throttled] = createThrottledValue(text, () => ({ wait: wait() }))
  const [debounced, debouncer] = createDebouncedValue(text, () => ({ wait: wait() }), (state) => state.waiting > 0)
  return (
    <section class="card">
      <h2>Paced values</h2>
      <input aria-label="Text" placeholder="Type something" onInput={(event) => setText(event.currentTarget.value)} />
      <label>
        Wait <b>{wait()} ms</b>
        <input
          type="range"
          min="0"
          max="3000"
          step="100"
          value={wait()}
          onInput={(event) => setWait(event.currentTarget.valueAsNumber)}
        />
      </label>
      <dl>
        <dt>Throttled</dt>
        <dd id="throttled">{throttled()}</dd>
        <dt>Debounced</dt>
        <dd id="debounced">{debounced()}</dd>
      </dl>
      <button disabled={!debouncer.state()} onClick={debouncer.flush}>Flush</button>
      <code>createThrottledValue, createDebouncedValue</code>
    </section>
  )
}

const Codes = () => {
  const [message, setMessage] = createSignal("Three codes a minute.")
  const sender = createAsyncRateLimiter(() => sleep(200), { limit: 3, window: "1 minute" }, (state) => state.remaining)
  const send = () =>
    sender.run().then(() => {}, (error) => setMessage(`Refused. Try again in ${Math.ceil(error.retryAfter / 1000)} s.`))
  return (
    <section class="card">
      <h2>Refusing</h2>
      <p id="message">{message()}</p>
      <dl>
        <dt>Remaining</dt>
        <dd id="remaining">{sender.state()}</dd>
        <dt>Sent</dt>
        <dd id="sent">
          <Subscribe source={sender} selector={(state) => state.totals.finished}>{(sent) => <>{sent()}</>}</Subscribe>
        </dd>
      </dl>
      <button class="primary" onClick={send}>Send a code</button>
      <code>createAsyncRateLimiter, Subscribe</code>
    </section>
  )
}

const Jobs = () => {
  let lastJob = 0
  const [pending, add, queue] = createAsyncQueuedState(
    (_job: number) => sleep(700),
    { concurrency: 2 },
    ({ active, status, totals }) => ({ active, paused: status === "paused", done: totals.succeeded })
  )
  return (
    <section class="card">
      <h2>A work queue</h2>
      <p>Two jobs at a time.</p>
      <dl>
        <dt>Waiting</dt>
        <dd id="pending">
          <For each={pending()}>{(job) => <span class="chip waiting">{job}</span>}</For>
        </dd>
        <dt>Running</dt>
        <dd>
          <For each={queue.state().active}>{(job) => <span class="chip running">{job}</span>}</For>
        </dd>
        <dt>Done</dt>
        <dd id="done">{queue.state().done}</dd>
      </dl>
      <div class="actions">
        <button class="primary" onClick={() => Array.from({ length: 5 }, () => add(++lastJob))}>Add 5 jobs</button>
        <button onClick={() => queue.state().paused ? queue.resume() : queue.pause()}>
          {queue.state().paused ? "Resume" : "Pause"}
        </button>
      </div>
      <code>createAsyncQueuedState</code>
    </section>
  )
}

render(() => [<Values />, <Codes />, <Jobs />], document.querySelector("main")!)
