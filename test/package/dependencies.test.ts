import { readdirSync, readFileSync } from 'node:fs'
import { isBuiltin } from 'node:module'
import { dirname, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import ts from 'typescript'
import { expect, test } from 'vitest'

const root = fileURLToPath(new URL('../..', import.meta.url))
const manifest = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8')) as {
  dependencies: Record<string, string>
  devDependencies: Record<string, string>
  peerDependencies: Record<string, string>
  peerDependenciesMeta: Record<string, { optional: boolean }>
  bundleDependencies: string[]
  exports: Record<string, { types?: string; default?: string }>
}
const dependencies = Object.keys(manifest.dependencies).sort()
const peerDependencies = Object.keys(manifest.peerDependencies)

function specifiersIn(file: string): string[] {
  const text = readFileSync(file, 'utf8')
  const required = [...text.matchAll(/createRequire\(import\.meta\.url\)\(['"](.+?)['"]\)/g)].map((match) => match[1]!)
  return [...ts.preProcessFile(text, true, true).importedFiles.map(({ fileName }) => fileName), ...required]
}

function packagesAmong(specifiers: string[]): string[] {
  const bare = specifiers.filter((specifier) => !specifier.startsWith('.') && !isBuiltin(specifier))
  return [...new Set(bare.map((specifier) => /^(@[^/]+\/)?[^/]+/.exec(specifier)![0]))].sort()
}

test('the built code imports every dependency, and no other package', () => {
  const folders = [root, ...manifest.bundleDependencies.map((name) => join(root, 'node_modules', name))]
  const files = folders.flatMap((folder) =>
    readdirSync(join(folder, 'dist'), { recursive: true, encoding: 'utf8' })
      .filter((file) => file.endsWith('.js'))
      .map((file) => join(folder, 'dist', file)),
  )
  expect(packagesAmong(files.flatMap(specifiersIn))).toEqual([...dependencies, ...peerDependencies].sort())
})

/** The packages that a file imports, directly or through the project's other files. */
function packagesReachedFrom(entry: string): string[] {
  const files = new Set([resolve(root, entry)])
  const specifiers: string[] = []
  for (const file of files) {
    for (const specifier of specifiersIn(file)) {
      specifiers.push(specifier)
      if (!/^(\.|@rangewave\/)/.test(specifier)) continue
      const found = ts.resolveModuleName(specifier, file, { module: ts.ModuleKind.NodeNext }, ts.sys).resolvedModule
      expect(found, `${specifier} from ${dirname(file)}`).toBeDefined()
      const { resolvedFileName } = found!
      files.add(entry.endsWith('.js') ? resolvedFileName.replace(/\.d\.ts$/, '.js') : resolvedFileName)
    }
  }
  return packagesAmong(specifiers)
}

test("an entry point's code and declarations import only dependencies, but for the datastore's optional peer", () => {
  expect(packagesReachedFrom(manifest.exports['./level']!.types!)).toContain('abstract-level')
  for (const [path, { types, default: code }] of Object.entries(manifest.exports)) {
    for (const entry of types && code ? [types, code] : []) {
      const others = packagesReachedFrom(entry).filter((name) => !dependencies.includes(name))
      expect(others, entry).toEqual(path === './datastore' ? ['interface-datastore'] : [])
    }
  }
})

test('every peer dependency is optional, so npm installs none', () => {
  for (const name of peerDependencies) expect(manifest.peerDependenciesMeta[name], name).toEqual({ optional: true })
})

test('what the libp2p bundle imports is pinned to one version', () => {
  const bundled = packagesAmong(specifiersIn(join(root, 'packages/client/src/libp2p/libraries.ts')))
  expect(bundled).toContain('libp2p')
  for (const name of bundled) expect(manifest.devDependencies[name], name).toMatch(/^\d+\.\d+\.\d+$/)
})
