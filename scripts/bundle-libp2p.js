// libp2p is some 500 modules, and loading them one by one is most of the time that `rangewave get` takes.
// Only these libraries are bundled, so a plain `tsc -b` never leaves our own code stale.
import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { build } from 'rolldown'
import license from 'rollup-plugin-license'
import { formatNotices } from './bundle/notices.js'
import { requireLockedVersions } from './bundle/locked-versions.js'

const FOLDER = 'packages/client/dist/libp2p'

const lock = JSON.parse(readFileSync('package-lock.json', 'utf8'))

rmSync(`${FOLDER}/lazy`, { recursive: true, force: true })
await build({
  input: 'packages/client/src/libp2p/libraries.ts',
  platform: 'node',
  tsconfig: false,
  // What the lazy imports share with the rest stays in the one file that every command loads.
  preserveEntrySignatures: 'allow-extension',
  // Otherwise `ws` looks for two native add-ons.
  transform: { define: { 'process.env.WS_NO_BUFFER_UTIL': 'true', 'process.env.WS_NO_UTF_8_VALIDATE': 'true' } },
  plugins: [
    {
      name: 'locked-versions',
      renderChunk: (_, { moduleIds }) => requireLockedVersions(moduleIds, lock, process.cwd()),
    },
    license({
      thirdParty: {
        includePrivate: true,
        multipleVersions: true,
        output: (packages) => writeFileSync('THIRD-PARTY-LICENSES.txt', formatNotices(packages)),
      },
    }),
  ],
  // libp2p tells some errors and services apart by their class's name.
  output: { dir: FOLDER, chunkFileNames: 'lazy/[name]-[hash].js', format: 'esm', keepNames: true, comments: false },
})
