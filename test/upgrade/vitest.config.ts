import { defineConfig } from 'vitest/config'

export default defineConfig({
  test: {
    root: import.meta.dirname,
    include: ['*.upgrade.ts'],
    globalSetup: 'build-releases.ts',
    // Built code is loaded by Node, as it is for a user.
    server: { deps: { external: [/\/dist\//] } },
    // This only ends a test that hangs.
    testTimeout: 600_000,
    hookTimeout: 300_000,
    fileParallelism: false,
    reporters: 'verbose',
  },
  cacheDir: '../../node_modules/.vite',
})
