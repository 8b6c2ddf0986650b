import { StrictMode, useState } from "react"
import { createRoot } from "react-dom/client"
import { LimiterBench, PacerBench } from "./benches.tsx"
import { HiddenRateBench } from "./hiddenRate.tsx"
import { initialValues, presets, sliders } from "./presets.ts"
import { snippetsOf } from "./snippets.ts"

const Playground = () => {
  const [preset, setPreset] = useState(presets[0])
  const [values, setValues] = useState(initialValues)
  const Bench = preset.learns ? HiddenRateBench : preset.hook === "useLimiter" ? LimiterBench : PacerBench
  const snippets = snippetsOf(preset, values)
  return (
    <>
      <section className="card">
        <div className="choices" role="group" aria-label="Limiter">
          {presets.map((each) => (
            <button key={each.name} aria-pressed={each === preset} onClick={() => setPreset(each)}>{each.name}</button>
          ))}
        </div>
        <p>{preset.about}</p>
      </section>
      <section className="card bench">
        <Bench key={preset.name} preset={preset} values={values} />
      </section>
      <section className="card">
        {[...preset.sliders, ...preset.learns ? [] : ["takes" as const]].map((name) => {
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
      </section>
      <section className="card snippets">
        <div>
          <h2>With the React hook</h2>
          <code>{snippets.hook}</code>
        </div>
        <div>
          <h2>With Effect</h2>
          <pre>{snippets.effect}</pre>
        </div>
      </section>
    </>
  )
}

createRoot(document.querySelector("main")!).render(
  <StrictMode>
    <Playground />
  </StrictMode>
)
