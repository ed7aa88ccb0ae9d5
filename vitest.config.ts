import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const packages = fileURLToPath(new URL('packages', import.meta.url))

export default defineConfig({
  resolve: {
    alias: [
      { find: /^@rangewave\/(\w+)$/, replacement: `${packages}/$1/src/index.ts` },
      { find: '@rangewave/client/level', replacement: `${packages}/client/src/level/rangewave-level.ts` },
    ],
  },
  test: {
    include: ['test/**/*.test.ts', 'packages/*/test/**/*.test.ts'],
    // These only end a test that hangs. No test asserts a speed.
    testTimeout: 300_000,
    hookTimeout: 300_000,
    maxWorkers: 2,
  },
})
