import { readFileSync } from 'node:fs'
import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import * as timers from 'node:timers/promises'
import { format } from 'node:util'
import { Client } from '@rangewave/client'
import { ERROR_CODES } from '@rangewave/protocol'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { Transaction } from '../packages/client/src/transaction/transaction.js'
import * as rangewave from '../src/index.js'
import * as level from '../src/level.js'

const read = (path: string) => readFileSync(new URL(`../${path}`, import.meta.url), 'utf8')
const API = read('docs/api.md')
const LEVEL = read('docs/level.md')
const COORDINATION = read('docs/coordination.md')
const QUERIES = read('docs/queries.md')
const MODULES = { rangewave, 'rangewave/level': level, 'node:timers/promises': timers }

const AsyncFunction = (async () => {}).constructor as FunctionConstructor
const captures = (text: string, pattern: RegExp) => [...text.matchAll(pattern)].map(([, captured]) => captured!)

const examples = [API, LEVEL, COORDINATION, QUERIES]
  .flatMap((page) => page.split(/^#+ /m))
  .flatMap((section) =>
    captures(section, /^```js\n(.*?)^```/gms).map((code) => [section.split('\n')[0]!, code] as const),
  )

describe('the examples run, and print what they say', () => {
  let folder: string
  let peer: rangewave.Peer

  beforeAll(async () => {
    folder = await mkdtemp(join(tmpdir(), 'rangewave-docs-'))
    peer = await rangewave.startPeer({ data: join(folder, 'peer'), listen: '127.0.0.1:0', logLevel: 'error' })
  })
  afterAll(async () => {
    await peer?.stop()
    await rm(folder, { recursive: true })
  })

  test.each(examples)('%s', async (_, code) => {
    const body = code
      .replace(/^import (\{.*\}) from ('.*')$/gm, 'const $1 = modules[$2]')
      .replaceAll("'127.0.0.1:7400'", JSON.stringify(peer.address))
      .replace(/'(data\/\w+|\w+\.backup)'/g, (_, path: string) => JSON.stringify(join(folder, path)))
    const printed: string[] = []
    const console = { log: (...values: unknown[]) => printed.push(format(...values).replace(/\s+/g, ' ')) }
    const db = await rangewave.connect({ peers: peer.address })
    try {
      for (const { name } of await db.indexes()) await db.dropIndex(name)
      await db.deleteRange({ unbounded: true })
      const run = new AsyncFunction('modules', 'console', 'db', `'use strict'; {\n${body}\n}`)
      await run(MODULES, console, code.startsWith('import') && code.includes("from 'rangewave") ? undefined : db)
    } finally {
      await db.close()
    }
    expect(printed).not.toEqual([])
    expect(printed).toEqual(captures(code, /\/\/ → (.*)/g))
  })
})

describe('the reference is whole', () => {
  const methodsOf = ({ prototype }: { prototype: object }) =>
    Object.getOwnPropertyNames(prototype).filter((name) => name !== 'constructor')

  test('each call and each error code has a heading, and each call an example', () => {
    const calls = [
      'connect',
      'startPeer',
      'createToken',
      'revokeToken',
      ...methodsOf(Client).map((name) => `db.${name}`),
    ]
    expect(captures(API, /^### `(.*)`$/gm).sort()).toEqual([...calls, ...ERROR_CODES].sort())
    const exampleOf = new Map(examples)
    for (const call of calls) expect(exampleOf.get(`\`${call}\``)).toContain(`${call}(`)
    for (const name of methodsOf(Transaction)) expect(exampleOf.get('`db.transaction`')).toContain(`tx.${name}(`)
  })

  test.each([
    ['src/index.ts', API, ['AbortSignal', 'Uint8Array', 'Infinity']],
    ['src/level.ts', LEVEL, []],
  ])('%s exports exactly what its page names', (path, page, builtIn) => {
    const exported = captures(read(path), /\{(.*?)\}/gs).flatMap((list) => list.match(/\b(?!type\b)\w+/g) ?? [])
    const types = captures(page, /`([A-Z][a-z]\w*)`/g).filter((name) => !(builtIn as string[]).includes(name))
    const imported = captures(page, /^import \{ (.*) \}/gm).flatMap((list) => list.split(', '))
    expect(exported.sort()).toEqual([...new Set([...types, ...imported])].sort())
  })

  test.each([
    'packages/client/src/input/options.ts',
    'packages/client/src/api/connect.ts',
    'packages/node/src/daemon/peer-options.ts',
  ])('each option in %s is named', (path) => {
    const options = captures(read(path), /^ {2}(\w+)\?: /gm)
    expect(options).not.toEqual([])
    expect(options.filter((name) => !API.includes(`\`${name}\``))).toEqual([])
  })
})
