import { StrictMode, useState } from "react"
import { createRoot } from "react-dom/client"
import { LimiterBench, PacerBench } from "./benches.tsx"
import { initialValues, presets, sliders, sourceOf } from "./presets.ts"

const Playground = () => {
  const [preset, setPreset] = useState(presets[0])
  const [values, setValues] = useState(initialValues)
  const Bench = preset.hook === "useLimiter" ? LimiterBench : PacerBench
  return (
    <>
      <aside className="card">
        <div className="choices" role="group" aria-label="Limiter">
          {presets.map((each) => (
            <button key={each.name} aria-pressed={each === preset} onClick={() => setPreset(each)}>{each.name}</button>
          ))}
        </div>
        <p>{preset.about}</p>
        {[...preset.sliders, "takes" as const].map((name) => {
          const { initial, label, unit, ...range } = { unit: "", ...sliders[name] }
          return (
            <label key={name}>
              {label} <b>{values[name]} {unit}</b>
              <input
                type="range"
                {...range}
                value={values[name]}
                onChange={(event) => setValues({ ...values, [name]: event.target.valueAsNumber })}
              />
            </label>
          )
        })}
      </aside>
      <section className="card">
        <Bench key={preset.name} preset={preset} values={values} />
        <code>{sourceOf(preset, values)}</code>
      </section>
    </>
  )
}

createRoot(document.querySelector("main")!).render(
  <StrictMode>
    <Playground />
  </StrictMode>
)
