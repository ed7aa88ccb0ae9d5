export type Source<T> = Iterable<T> | AsyncIterable<T>

export async function* mapped<In, Out>(source: Source<In>, map: (item: In) => Out): AsyncGenerator<Out, void> {
  for await (const item of source) yield map(item)
}
