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
const methods = Object.values(protocol)
  .filter((value) => value?.protocol && value.role)
  .map(({ protocol, name, role }) => `${protocol} ${name}, for the role ${role}`)
console.log(JSON.stringify({ messages, methods: methods.sort() }, null, 2))
