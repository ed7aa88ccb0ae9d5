// libp2p is some 500 modules, and loading them one by one is most of the time that `rangewave get` takes.
// Only these libraries are bundled, so a plain `tsc -b` never leaves our own code stale.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { build } from 'rolldown'

const OUT = 'packages/client/dist/libp2p'

function notice(folder) {
  const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'))
  const files = readdirSync(folder).filter((file) => /^(licen[cs]e|notice)/i.test(file))
  return [`${name} ${version} (${license})`, ...files.map((file) => readFileSync(join(folder, file), 'utf8'))].join(
    '\n\n',
  )
}

const { output } = await build({
  input: 'packages/client/src/libp2p/libraries.ts',
  platform: 'node',
  tsconfig: false,
  // libp2p tells some errors and services apart by their class's name.
  output: { file: `${OUT}/libraries.js`, format: 'esm', keepNames: true, comments: false },
})
const folders = new Set(
  output[0].moduleIds.flatMap((id) => /.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/.exec(id)?.[0] ?? []),
)
writeFileSync(`${OUT}/libraries.licenses.txt`, [...folders].sort().map(notice).join('\n\n----\n\n'))
