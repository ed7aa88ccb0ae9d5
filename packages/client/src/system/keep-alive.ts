import { DELAY_MS_MAX } from './clock.js'

let timer: NodeJS.Timeout | undefined
let underWay = 0

/** Keeps the process alive until `work` settles, though all that it waits on is unref'd. */
export async function keepAlive<T>(work: Promise<T>): Promise<T> {
  timer ??= setInterval(() => undefined, DELAY_MS_MAX)
  if (underWay++ === 0) timer.ref()
  try {
    return await work
  } finally {
    if (--underWay === 0) timer.unref()
  }
}
