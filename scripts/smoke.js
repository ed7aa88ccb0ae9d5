// Installs the package as users do, into empty folders, and tries its command, library and types there.
import assert from 'node:assert/strict'
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, dirname, join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath, pathToFileURL } from 'node:url'

const NODE_MAJORS = [22, 24]
const STEP_TIMEOUT_MS = 300_000

const CONSUMER = `
import { connect, RangewaveError, startPeer } from 'rangewave'
import { RangewaveLevel } from 'rangewave/level'

const peer = await startPeer({ data: process.argv[2] ?? '', listen: '127.0.0.1:0', logLevel: 'warn' })
const db = await connect({ peers: [peer.address] })
const { version }: { version: number } = await db.put('a', 'one')
const value: string | undefined = await db.get('a')
const refusal = await db.put('a', 'two', { ifAbsent: true }).catch((error: unknown) => error)
const keys: string[] = []
for await (const { key } of db.range({ prefix: 'a' })) keys.push(key)
const level = new RangewaveLevel({ peers: [peer.address] })
console.log(version > 0, value, refusal instanceof RangewaveError && refusal.code, keys.join(), await level.get('a'))
await level.close()
await db.close()
await peer.stop()

// @ts-expect-error Were the types lost, this would pass as any.
export const misuse = () => db.put(1, 'one')
`

const root = fileURLToPath(new URL('..', import.meta.url))
const scratch = mkdtempSync(join(tmpdir(), 'rangewave-smoke-'))
const environment = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('RANGEWAVE_')))
let folders = 0

function run(cwd, program, args, env = environment) {
  return execFileSync(program, args, { cwd, env, encoding: 'utf8', timeout: STEP_TIMEOUT_MS }).trimEnd()
}

function install(...packages) {
  const folder = join(scratch, `project-${++folders}`)
  mkdirSync(folder)
  writeFileSync(join(folder, 'package.json'), '{ "private": true, "type": "module" }')
  run(folder, 'npm', ['install', '--no-audit', '--no-fund', '--loglevel', 'error', ...packages])
  return folder
}

function compileConsumer(folder) {
  writeFileSync(join(folder, 'consumer.ts'), CONSUMER)
  const flags = ['--strict', '--module', 'nodenext', '--target', 'es2023', '--types', 'node']
  run(folder, join(root, 'node_modules/.bin/tsc'), [...flags, 'consumer.ts'])
}

async function tryPackage(label, folder, node) {
  const env = { ...environment, PATH: `${dirname(node)}${delimiter}${environment.PATH}` }
  const command = join(folder, 'node_modules/.bin/rangewave')
  const start = ['start', '--data', `data-${++folders}`, '--listen', '127.0.0.1:0', '--log-level', 'warn']
  const peer = spawn(command, start, { cwd: folder, env, stdio: ['ignore', 'pipe', 'inherit'], timeout: 60_000 })
  const exited = once(peer, 'exit')
  try {
    const [ready] = await Promise.race([once(createInterface({ input: peer.stdout }), 'line'), exited])
    assert.match(String(ready), /^ready \/ip4\/127\.0\.0\.1\//)
    const rangewave = (...args) => run(folder, command, [...args, '--peer', ready.slice('ready '.length)], env)
    rangewave('put', 'fruit/apple', 'red')
    assert.equal(rangewave('get', 'fruit/apple'), 'red')
    assert.equal(rangewave('range', '--prefix', 'fruit/'), 'fruit/apple\tred')
  } finally {
    peer.kill()
  }
  assert.deepEqual(await exited, [0, null])
  assert.equal(
    run(folder, node, ['consumer.js', `data-${++folders}`], { ...env, NO_COLOR: '1' }),
    'true one CONDITION_FAILED a one',
  )
  console.log(`ok: ${label}, Node ${run(folder, 'node', ['--version'], env)}`)
}

try {
  const { devDependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  const nodeTypes = `@types/node@${devDependencies['@types/node']}`
  const tarball = run(root, 'npm', ['pack', '--silent', '--pack-destination', scratch]).split('\n').at(-1)

  const packed = install(join(scratch, tarball), nodeTypes)
  compileConsumer(packed)
  await tryPackage('tarball', packed, process.execPath)
  for (const major of NODE_MAJORS) {
    await tryPackage('tarball', packed, join(install(`node@${major}`), 'node_modules/node/bin/node'))
  }

  // This one takes the last commit, not the working folder.
  const cloned = install(`git+${pathToFileURL(root).href.replace(/\/$/, '')}`, nodeTypes)
  compileConsumer(cloned)
  await tryPackage('git', cloned, process.execPath)
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
