// Installs the package as users do, into empty folders, and tries its command, library, types and demo there.
import assert from 'node:assert/strict'
import { execFileSync, spawn } from 'node:child_process'
import { once } from 'node:events'
import { lstatSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { delimiter, dirname, join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath, pathToFileURL } from 'node:url'

const NODE_MAJORS = [22, 24]
const STEP_TIMEOUT_MS = 600_000
const INSTALLED_BYTES_MAX = 50_000_000
const NOTICES = 'THIRD-PARTY-LICENSES.txt'
const BUNDLE = 'node_modules/@rangewave/client/dist/libp2p/libraries.js'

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

/** Fails on an EBADENGINE warning. It reads npm's log files, as the install that prepares a git URL prints nothing. */
function npm(cwd, ...args) {
  const logs = join(scratch, `logs-${++folders}`)
  run(cwd, 'npm', [...args, '--no-audit', '--no-fund'], { ...environment, npm_config_logs_dir: logs })
  const texts = readdirSync(logs).map((file) => readFileSync(join(logs, file), 'utf8'))
  assert.notEqual(texts.length, 0, 'npm wrote no log')
  assert.deepEqual(texts.join('\n').match(/.*EBADENGINE.*/g) ?? [], [])
}

function install(spec) {
  const folder = join(scratch, `project-${++folders}`)
  mkdirSync(folder)
  writeFileSync(join(folder, 'package.json'), '{ "private": true, "type": "module" }')
  npm(folder, 'install', spec)
  return folder
}

function readInstalled(folder, file) {
  return readFileSync(join(folder, 'node_modules/rangewave', file), 'utf8')
}

function checkContents(label, folder) {
  const modules = join(folder, 'node_modules')
  const paths = readdirSync(modules, { recursive: true })
  const stats = paths.map((path) => lstatSync(join(modules, path)))
  const bytes = stats.reduce((sum, { size, blocks }) => sum + Math.max(size, 512 * blocks), 0)
  const megabytes = `${(bytes / 1e6).toFixed(1)} MB on disk`
  assert(bytes <= INSTALLED_BYTES_MAX, `${label} takes ${megabytes}`)

  const packages = Object.keys(JSON.parse(readFileSync(join(modules, '.package-lock.json'), 'utf8')).packages)
  assert.deepEqual(
    packages.filter((name) => /libp2p|multiformats/.test(name)),
    [],
  )
  assert.match(readInstalled(folder, NOTICES), /^libp2p \d.*\nRepository: [^=]*Permission is hereby granted/m)
  console.log(`ok: ${label}, ${packages.length} packages, ${megabytes}, no EBADENGINE`)
}

/** With no file named, the demo makes up its places. */
function tryDemo(label, folder) {
  const output = run(folder, join(folder, 'node_modules/.bin/rangewave'), ['demo'], { ...environment, NO_COLOR: '1' })
  assert.match(output, /^Imported [\d,]+ made-up places/m)
  assert.match(output, /^After: the busiest peer serves/m)
  assert.match(output, /^Names that match \w+\*\n {2}MA\//m)
  assert.match(output, /^Latitudes from -?\d+ to -?\d+\n {2}MA\//m)
  assert.match(output, /Stopped the peers and removed their data\.$/)
  console.log(`ok: ${label}, demo`)
}

/** With no `skipLibCheck`, so that every declaration that the package needs must be there. */
function compileConsumer(folder) {
  const { devDependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
  npm(folder, 'install', `@types/node@${devDependencies['@types/node']}`)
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

async function tryInstall(label, spec) {
  const folder = install(spec)
  checkContents(label, folder)
  tryDemo(label, folder)
  compileConsumer(folder)
  await tryPackage(label, folder, process.execPath)
  return folder
}

try {
  const tarball = run(root, 'npm', ['pack', '--silent', '--pack-destination', scratch]).split('\n').at(-1)
  const packed = await tryInstall('tarball', join(scratch, tarball))
  for (const major of NODE_MAJORS) {
    await tryPackage('tarball', packed, join(install(`node@${major}`), 'node_modules/node/bin/node'))
  }

  // The rest takes the last commit, not the working folder.
  const fromGit = await tryInstall('git', `git+${pathToFileURL(root).href.replace(/\/$/, '')}`)
  for (const file of [NOTICES, BUNDLE]) {
    assert(readInstalled(fromGit, file) === readInstalled(packed, file), `${file} differs between git and the tarball`)
  }
  console.log('ok: git and the tarball hold the same libp2p bundle')

  run(scratch, 'git', ['clone', '--quiet', root, 'clone'])
  npm(join(scratch, 'clone'), 'ci', '--include=dev', '--ignore-scripts')
  console.log('ok: npm ci in a clone, no EBADENGINE')
} finally {
  rmSync(scratch, { recursive: true, force: true })
}
