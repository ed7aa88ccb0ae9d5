// Runs commands and clients on the hosts of a test network.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { fileURLToPath } from 'node:url'
import { promisify } from 'node:util'
import { cleanEnvironment, COMMAND_PATH } from '@rangewave/cli'

const COMMAND_TIMEOUT_MS = 300_000

export const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`

/** Gives a function that runs `rangewave` on a host, and resolves to what it prints. */
export function commandOn({ wrapper: [program, ...within] }, env) {
  const options = { env: { ...cleanEnvironment(), ...env }, timeout: COMMAND_TIMEOUT_MS, maxBuffer: Infinity }
  return async (...args) =>
    (await promisify(execFile)(program, [...within, process.execPath, COMMAND_PATH, ...args], options)).stdout
}

/** Starts client.js on a host. Its `call` runs one of that script's functions. */
export function clientOn({ wrapper: [program, ...within] }, env) {
  const script = fileURLToPath(new URL('client.js', import.meta.url))
  const stdio = ['ignore', 'inherit', 'inherit', 'ipc']
  const child = spawn(program, [...within, process.execPath, script], { env: { ...cleanEnvironment(), ...env }, stdio })
  const exited = once(child, 'exit')
  return {
    async call(name, argument) {
      child.send({ name, argument })
      const [reply] = await Promise.race([once(child, 'message'), exited.then(() => [{ error: 'the client ended' }])])
      if (reply.error) throw new Error(`${name}: ${reply.error}`)
      return reply.result
    },
    close: () => (child.kill('SIGKILL'), exited),
  }
}

/** Resolves to how long it took for `condition` to hold. */
export async function until(what, limitMs, condition) {
  const startMs = performance.now()
  while (!(await condition())) {
    if (performance.now() - startMs > limitMs) throw new Error(`not within ${seconds(limitMs)}: ${what}`)
    await sleep(200)
  }
  return performance.now() - startMs
}
