import { act, Fragment, type ReactNode, StrictMode, version } from "react"
import { createRoot } from "react-dom/client"
import { afterEach, beforeEach, expect, vi } from "vitest"
import { makeTime } from "../pacing/time.js"

Object.assign(globalThis, { IS_REACT_ACT_ENVIRONMENT: true })

/** Any warning of React's fails the test. */
export const forbidWarnings = (): void => {
  beforeEach(() => {
    expect(version.split(".")[0]).toBe(process.env.MAJOR)
    vi.spyOn(console, "error")
  })
  afterEach(() => {
    const warnings = vi.mocked(console.error).mock.calls
    vi.restoreAllMocks()
    expect(warnings).toEqual([])
  })
}

/** A root and a clock. Each method returns once React has done all its work. */
export const stage = (strict: boolean) => {
  const time = makeTime()
  const element = document.createElement("div")
  const root = createRoot(element)
  const Mode = strict ? StrictMode : Fragment
  const render = (node: ReactNode): Promise<void> => act(async () => root.render(<Mode>{node}</Mode>))
  return {
    time,
    clock: time.clock,
    text: () => element.textContent,
    render,
    unmount: (): void => act(() => root.unmount()),
    to: (instant: number): Promise<void> => act(() => time.to(instant)),
    do: (action: () => unknown): Promise<void> => act(async () => void action()),
    /** Renders a component that does nothing but call a hook. */
    async hook<Props, Result>(use: (props: Props) => Result, initial?: Props) {
      const view = {
        current: undefined as Result,
        renders: 0,
        rerender: (props?: Props) => render(<Probe props={props as Props} />)
      }
      const Probe = ({ props }: { props: Props }): null => {
        view.current = use(props)
        view.renders++
        return null
      }
      await view.rerender(initial)
      return view
    }
  }
}
