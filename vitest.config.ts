import { fileURLToPath } from 'node:url'
import { defineConfig, type TestUserConfig } from 'vitest/config'

const packages = fileURLToPath(new URL('packages', import.meta.url))

const resolve = {
  alias: [
    { find: /^@rangewave\/(\w+)$/, replacement: `${packages}/$1/src/index.ts` },
    { find: /^@rangewave\/client\/(\w+)$/, replacement: `${packages}/client/src/$1/rangewave-$1.ts` },
    { find: 'aegir/chai', replacement: fileURLToPath(new URL('test/adapters/aegir-chai.js', import.meta.url)) },
  ],
}

// The timeouts only end a test that hangs. No test asserts a speed.
const limits = { testTimeout: 300_000, hookTimeout: 300_000, maxWorkers: 2 }

/**
 * The simulator's files share a worker, so the peer's code is loaded and optimised once. They cannot use `vi.mock`. The
 * simulator makes much short-lived garbage, which a larger young generation collects for less.
 */
const simulator = { name: 'sim', isolate: false, execArgv: ['--max-semi-space-size=64'] }

const projectsOf = (...projects: TestUserConfig[]): TestUserConfig['projects'] =>
  projects.map((project) => ({ resolve, test: { ...limits, ...project } }))

/** Tests on real processes. The import of `aegir/chai` in the datastore suite must go through the alias. */
const system = { name: 'system', server: { deps: { inline: ['interface-datastore-tests'] } } }

const LONG_SIM = [
  'packages/sim/test/{long,balance}/*.test.ts',
  'packages/sim/test/query/{cities,scans}.test.ts',
  'packages/sim/test/cluster/{config,discovery,health,recover}.test.ts',
  'packages/sim/test/access/calls.test.ts',
  'packages/sim/test/transaction/large-batch.test.ts',
]
const LONG_SYSTEM = ['test/{backup,balancing,damage,experiments,operations,relayed}.test.ts', 'test/level/*.test.ts']

/** `npm run test:long`. */
const long: TestUserConfig = {
  projects: projectsOf({ ...simulator, include: LONG_SIM }, { ...system, include: LONG_SYSTEM }),
}

const all: TestUserConfig = {
  projects: projectsOf(
    { ...simulator, include: ['packages/sim/test/**/*.test.ts'], exclude: LONG_SIM },
    {
      ...system,
      include: ['test/**/*.test.ts', 'packages/*/test/**/*.test.ts'],
      exclude: ['packages/sim/**', ...LONG_SYSTEM],
    },
  ),
}

/** `npm run test:quick`. It takes whole folders, whose tests run from source and so need no build. */
const quick: TestUserConfig = {
  // Of the tests that are named by their seed, only seed 1.
  testNamePattern: /^(?!.*\bseed (?!1\b)\d)/,
  projects: projectsOf(
    {
      name: 'unit',
      include: ['packages/{protocol/test,client/test,node/test/store}/**/*.test.ts'],
      exclude: ['**/libp2p/**'],
    },
    {
      ...simulator,
      include: ['packages/sim/test/cluster/**/*.test.ts', 'packages/sim/test/faults.test.ts'],
      // The slowest scenarios, which would not fit in the minute.
      exclude: ['**/{discovery,recover,splits}.test.ts'],
    },
  ),
}

export default defineConfig(({ mode }) => ({ resolve, test: { ...limits, ...({ quick, long }[mode] ?? all) } }))
