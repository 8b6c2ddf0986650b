import { report } from "./server.js"

await report((name) => import(name))
