// Lists what a program can reach through the type declarations, one fact a line. A fact is a path from an export, such
// as `connect(0).peers` for a member of the first parameter, so no internal name of a type or a file appears in it.
import ts from 'typescript'
import type { Build } from '../releases/build.js'

/** Whether the caller supplies a value, receives it, or, for a type that is exported alone, may do either. */
type Flow = 'in' | 'out' | 'either'

const OPPOSITE = { in: 'out', out: 'in', either: 'in' } as const
/** The standard types whose first type argument is what they hold. */
const CONTAINERS = /^(Readonly|Async)?(Array|Promise|Iterable|Generator)$/
const HIDDEN = ts.ModifierFlags.Private | ts.ModifierFlags.Protected

export function listTypes({ root, entryPoints }: Build): string[] {
  const files = [...entryPoints.values()].map(({ types }) => types)
  const options = { strict: true, module: ts.ModuleKind.NodeNext, lib: ['lib.es2023.d.ts'], types: ['node'] }
  const program = ts.createProgram(files, { ...options, typeRoots: [`${root}/node_modules/@types`] })
  const checker = program.getTypeChecker()
  const lister = new TypeLister(checker)
  for (const [specifier, { types }] of entryPoints) {
    const module = checker.getSymbolAtLocation(program.getSourceFile(types)!)!
    for (const value of checker.getTypeOfSymbol(module).getProperties()) {
      lister.list(`${specifier} value ${value.name}`, checker.getTypeOfSymbol(value), 'out')
    }
    for (const exported of checker.getExportsOfModule(module)) {
      const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported
      if (!(symbol.flags & ts.SymbolFlags.Type)) continue
      lister.list(`${specifier} type ${exported.name}`, checker.getDeclaredTypeOfSymbol(symbol), 'either')
    }
  }
  return lister.facts
}

class TypeLister {
  readonly facts: string[] = []
  /** The object types on the path so far. One that contains itself is listed once. */
  private readonly open = new Set<ts.Type>()

  constructor(private readonly checker: ts.TypeChecker) {}

  /** Each member of a union is a fact of its own, so a union may grow. */
  list(path: string, type: ts.Type, flow: Flow): void {
    if (type.isUnion()) {
      for (const member of type.types) this.list(path, member, flow)
    } else if (type.flags & ts.TypeFlags.Instantiable) {
      this.facts.push(`${path}: generic`)
      const constraint = this.checker.getBaseConstraintOfType(type)
      if (constraint?.isUnion()) this.list(path, constraint, flow)
    } else if (!(type.flags & (ts.TypeFlags.Object | ts.TypeFlags.Intersection))) {
      this.facts.push(`${path}: ${this.checker.typeToString(type)}`)
    } else if (type.symbol?.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface) && isForeign(type.symbol)) {
      this.facts.push(`${path}: ${type.symbol.name}`)
      const [element] = this.checker.getTypeArguments(type as ts.TypeReference)
      if (element && CONTAINERS.test(type.symbol.name)) this.list(`${path}<>`, element, flow)
    } else {
      // An intersection is each of its members too.
      for (const member of type.isIntersection() ? type.types : []) {
        if (member.flags & ts.TypeFlags.Void) this.list(path, member, flow)
      }
      this.listObject(path, type, flow)
    }
  }

  private listObject(path: string, type: ts.Type, flow: Flow): void {
    this.facts.push(`${path}: object`)
    if (this.open.has(type)) return
    this.open.add(type)
    for (const signature of type.getCallSignatures()) this.listSignature(path, signature, flow)
    for (const signature of type.getConstructSignatures()) this.listSignature(`${path}.new`, signature, flow)
    for (const member of type.getProperties().filter(isPublic)) {
      const memberPath = `${path}.${member.name}`
      if (member.valueDeclaration && isForeign(member)) {
        this.facts.push(`${memberPath}: inherited`)
        continue
      }
      this.listPresence(memberPath, (member.flags & ts.SymbolFlags.Optional) !== 0, flow)
      this.list(memberPath, this.checker.getTypeOfSymbol(member), flow)
    }
    this.open.delete(type)
  }

  private listSignature(path: string, signature: ts.Signature, flow: Flow): void {
    for (const [index, parameter] of signature.parameters.entries()) {
      const isOptional = this.checker.isOptionalParameter(parameter.valueDeclaration as ts.ParameterDeclaration)
      this.listPresence(`${path}(${index})`, isOptional, OPPOSITE[flow])
      this.list(`${path}(${index})`, this.checker.getTypeOfSymbol(parameter), OPPOSITE[flow])
    }
    this.list(`${path}()`, signature.getReturnType(), flow === 'either' ? 'out' : flow)
  }

  /** What a caller may leave out must stay optional, and what it is given must stay present. */
  private listPresence(path: string, isOptional: boolean, flow: Flow): void {
    if (flow === 'in' && isOptional) this.facts.push(`${path} may be left out`)
    if (flow === 'out' && !isOptional) this.facts.push(`${path} is always there`)
  }
}

/** Declared by the language, by Node or by a dependency. Our own packages resolve to their folders in the checkout. */
function isForeign({ declarations = [] }: ts.Symbol): boolean {
  return declarations.some((declaration) => declaration.getSourceFile().fileName.includes('/node_modules/'))
}

/** Without members that are keyed by a symbol, whose names the compiler numbers. */
function isPublic({ name, escapedName, valueDeclaration }: ts.Symbol): boolean {
  if (name === 'prototype' || name.startsWith('#') || String(escapedName).startsWith('__@')) return false
  return !valueDeclaration || (ts.getCombinedModifierFlags(valueDeclaration) & HIDDEN) === 0
}
