import { CORE_SCHEMA, load, type Type, types } from 'js-yaml';

declare module 'js-yaml' {
  const types: { merge: Type };
}

const SCHEMA = CORE_SCHEMA.extend({ implicit: [types.merge] });

/** YAML as plain JSON-like data, without dates or tags. */
export function parseYaml(text: string): unknown {
  return load(text, { schema: SCHEMA });
}
