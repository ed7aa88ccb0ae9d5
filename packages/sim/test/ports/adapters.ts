import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { createTransport, deriveToken, generatePrivateKey, generateSecret, systemClock } from '@rangewave/client'
import { openLevelDisk } from '@rangewave/node'
import { type Clock, type Disk, type Role, SILENT_LOG, type Transport } from '@rangewave/protocol'
import { World } from '@rangewave/sim'
import { describe, onTestFinished, test } from 'vitest'

/** One set of adapters, for one test. */
export interface Adapters {
  clock: Clock
  /** Asking for a name again, after closing its transport, is a restart: the same peer id, at `address` or a new one. */
  peer(name: string, address?: string): Promise<Transport>
  client(role?: Role): Promise<Transport>
  /** Asking again, after closing it, reopens the same disk. */
  disk(): Promise<Disk>
}

type Clause = (name: string, body: (adapters: Adapters) => Promise<void>) => void

/** Runs each clause of a port's contract on the real adapter and on the simulated one. */
export function contract(port: string, clauses: (clause: Clause) => void) {
  describe(`the real ${port}`, () => clauses((name, body) => test(name, () => body(real()))))
  describe(`the simulated ${port}`, () =>
    clauses((name, body) =>
      test(name, () => {
        const world = new World(1)
        return world.run(() => body(simulated(world)))
      }),
    ))
}

export function sleep(clock: Clock, delayMs: number) {
  return new Promise<void>((resolve) => clock.after(delayMs, resolve))
}

function real(): Adapters {
  const secret = generateSecret()
  const keys = new Map<string, Uint8Array>()
  const folder = mkdtempSync(join(tmpdir(), 'rangewave-test-'))
  const opened: (Transport | Disk)[] = []
  const track = <T extends Transport | Disk>(adapter: T) => (opened.push(adapter), adapter)
  onTestFinished(async () => {
    await Promise.all(opened.map((adapter) => adapter.close()))
    rmSync(folder, { recursive: true })
  })
  return {
    clock: systemClock,
    async peer(name, listen = '127.0.0.1:0') {
      if (!keys.has(name)) keys.set(name, await generatePrivateKey())
      return track(await createTransport({ privateKey: keys.get(name), listen, secret, log: SILENT_LOG }))
    },
    client: async (role = 'peer') =>
      track(await createTransport({ secret: role === 'peer' ? secret : deriveToken(secret, role), log: SILENT_LOG })),
    disk: async () => track(await openLevelDisk(folder)),
  }
}

function simulated(world: World): Adapters {
  let clients = 0
  const boot = (name: string, options = {}) => {
    world.machine(name).crash()
    return world.machine(name).boot(options)
  }
  return {
    clock: boot('clock').clock,
    peer: async (name, address = world.newAddress()) => boot(name, { address }).transport,
    client: async (role) => boot(`client${clients++}`, { address: '', role }).transport,
    disk: async () => boot('disk').disk,
  }
}
