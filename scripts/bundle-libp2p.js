// libp2p is some 500 modules, and loading them one by one is most of the time that `rangewave get` takes.
// Only these libraries are bundled, so a plain `tsc -b` never leaves our own code stale.
import { readFileSync, writeFileSync } from 'node:fs'
import { build } from 'rolldown'
import license from 'rollup-plugin-license'
import { formatNotices } from './bundle/notices.js'
import { requireLockedVersions } from './bundle/locked-versions.js'

const lock = JSON.parse(readFileSync('package-lock.json', 'utf8'))

await build({
  input: 'packages/client/src/libp2p/libraries.ts',
  platform: 'node',
  tsconfig: false,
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
  output: { file: 'packages/client/dist/libp2p/libraries.js', format: 'esm', keepNames: true, comments: false },
})
