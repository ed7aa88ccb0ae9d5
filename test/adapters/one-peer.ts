import { execFile } from 'node:child_process'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { connect, startPeer } from '../../src/index.js'

/** A real peer, with a client of it. */
export async function startOnePeer() {
  const data = await mkdtemp(join(tmpdir(), 'rangewave-adapters-'))
  const peer = await startPeer({ data, listen: '127.0.0.1:0', logLevel: 'error' })
  const db = await connect({ peers: peer.address })
  return {
    db,
    peers: [peer.address],
    /** Runs a module that has `peers`, on the built package, and gives what it printed once it has exited by itself. */
    async runProgram(code: string): Promise<string> {
      const args = ['--input-type=module', '-e', `const peers = ${JSON.stringify([peer.address])}\n${code}`]
      const options = {
        cwd: new URL('../..', import.meta.url),
        env: { ...process.env, NO_COLOR: '1' },
        timeout: 120_000,
      }
      return (await promisify(execFile)(process.execPath, args, options)).stdout
    },
    async close(): Promise<void> {
      await db.close()
      await peer.stop()
      await rm(data, { recursive: true })
    },
  }
}

export type OnePeer = Awaited<ReturnType<typeof startOnePeer>>

export async function all<T>(items: AsyncIterable<T>): Promise<T[]> {
  const found: T[] = []
  for await (const item of items) found.push(item)
  return found
}
