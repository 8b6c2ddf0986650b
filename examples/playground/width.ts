import { type RefCallback, useCallback, useState } from "react"

/** An element's width in pixels. A chart that is drawn at its real size keeps its text readable on a phone. */
export const useWidth = (): readonly [number, RefCallback<HTMLElement>] => {
  const [width, setWidth] = useState(300)
  const ref = useCallback((element: HTMLElement) => {
    const measure = (): void => setWidth(element.clientWidth)
    const observer = new ResizeObserver(measure)
    observer.observe(element)
    measure()
    return () => observer.disconnect()
  }, [])
  return [width, ref]
}
