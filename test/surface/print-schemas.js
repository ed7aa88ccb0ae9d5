// Prints the Protocol Buffers messages and the RPC methods of the build in the given folder, as JSON. It needs a
// process of its own, since it must be watching protobufjs before the first message is declared.
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'

const entryOf = (name) => pathToFileURL(join(process.argv[2], 'packages', name, 'dist/index.js')).href

const { Type } = createRequire(entryOf('protocol'))('protobufjs/light.js')
const { onAdd } = Type.prototype
const messages = {}
Type.prototype.onAdd = function (parent) {
  messages[this.name] = this.fieldsArray.map((field) => `${field.id} ${field.rule ?? 'optional'} ${field.type}`)
  onAdd.call(this, parent)
}

const protocol = await import(entryOf('protocol'))
await import(entryOf('node'))

/** A union does not state its name, so this watches which message it decodes with. */
function nameOf(codec) {
  let name = codec.protoType
  if (name) return name
  Type.prototype.decode = function () {
    name = this.name
    return { anyCase: {} }
  }
  codec.decode(new Uint8Array())
  return name
}

const methods = Object.values(protocol)
  .filter((value) => value?.protocol && value.role)
  .map(({ protocol, name, role, input, output }) => [
    `${protocol} ${name}`,
    { role, input: nameOf(input), output: nameOf(output) },
  ])
  .sort(([a], [b]) => (a < b ? -1 : 1))
console.log(JSON.stringify({ messages, methods: Object.fromEntries(methods) }, null, 2))
