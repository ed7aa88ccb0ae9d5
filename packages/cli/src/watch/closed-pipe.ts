// Node learns that a pipe has lost its reader only by writing to it, so a quiet `watch | head -1` would wait for one more
// change. GNU tail polls its output, and dies of SIGPIPE once the reader is gone. An idle one serves here as a sensor.
import { spawn } from 'node:child_process'
import { closeSync, constants, fstatSync, openSync } from 'node:fs'

const POLL_SECONDS = 0.2

/** Calls `onClosed` once stdout's reader is gone, where the system can tell. Gives the function that stops looking. */
export function onClosedPipe(onClosed: () => void): () => void {
  const pipe = reopenStdout()
  if (pipe === undefined) return () => undefined
  const args = ['-f', `--pid=${process.pid}`, `--sleep-interval=${POLL_SECONDS}`, '/dev/null']
  const sensor = spawn('tail', args, { stdio: ['ignore', pipe, 'ignore'] })
  closeSync(pipe)
  // Without GNU tail, the next write finds the pipe closed.
  sensor.on('error', () => undefined).on('exit', (_, signal) => signal === 'SIGPIPE' && onClosed())
  return () => void sensor.kill()
}

/** A child that shared this process's own descriptor would make its writes blocking. */
function reopenStdout(): number | undefined {
  try {
    if (process.platform !== 'linux' || !fstatSync(1).isFIFO()) return undefined
    return openSync('/proc/self/fd/1', constants.O_WRONLY | constants.O_NONBLOCK)
  } catch {
    return undefined
  }
}
