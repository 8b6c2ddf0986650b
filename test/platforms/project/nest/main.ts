import "reflect-metadata"
import { Inject, Injectable, Module } from "@nestjs/common"
import { NestFactory } from "@nestjs/core"
import { Effect } from "effect"
import { Limiter as EffectLimiter } from "effect-limits"
import { createLimiter, type Limiter } from "effect-limits/promise"

@Injectable()
class Reports {
  constructor(@Inject("LIMITER") private readonly limiter: Limiter) {}

  build(): Promise<number> {
    return this.limiter.run(async () => this.limiter.stats().running)
  }

  buildInEffect(): Promise<number> {
    return Effect.runPromise(
      Effect.sync(() => this.limiter.stats().running).pipe(EffectLimiter.limit(this.limiter.effect))
    )
  }
}

@Module({ providers: [Reports, { provide: "LIMITER", useFactory: () => createLimiter({ concurrency: 1 }) }] })
class App {}

void NestFactory.createApplicationContext(App, { logger: false }).then(async (app) => {
  const reports = app.get(Reports)
  console.log(typeof require, ...await Promise.all([reports.build(), reports.build(), reports.buildInEffect()]))
  await app.close()
})
