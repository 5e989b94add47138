import fc from 'fast-check';

const JUNK = [
  ...[null, true, 0, -1, 2, 2 ** 53 - 1, [], {}, [null], [[]], { '': {} }, { toString: 1 }, [{ toString: 1 }]],
  ...['', ' ', '*', '[', '%', '@', '@/', '/', '..', '\0', '😀', '__proto__', 'constructor', 'targets', 'sha256', '00'],
  ...['1.0.0', 'a@1.0.0', 'npm:', 'npm:a', 'file:', 'link:', 'patch:%', 'http://', 'http://[', '9999-99-99T00:00:00Z'],
];

/** Up to three changes to a JSON tree, as a function that makes them in place. */
export const treeEdits = fc
  .array(
    fc.tuple(fc.nat(), fc.constantFrom('set', 'set', 'delete', 'rename', 'copy'), fc.constantFrom(...JUNK), fc.nat()),
    {
      minLength: 1,
      maxLength: 3,
    },
  )
  .map((edits) =>
    Object.assign(
      (tree) => {
        for (const [at, kind, junk, from] of edits) {
          const all = slots(tree);
          if (all.length === 0) break;
          const [parent, key] = all[at % all.length];
          const [other, otherKey] = all[from % all.length];
          const value = structuredClone({ set: junk, rename: parent[key], copy: other[otherKey] }[kind]);
          const renames = kind === 'rename' && typeof junk === 'string' && !Array.isArray(parent);
          if (kind === 'delete' && Array.isArray(parent)) parent.splice(Number(key), 1);
          else if (kind === 'delete' || renames) delete parent[key];
          const property = { value, enumerable: true, writable: true, configurable: true };
          if (kind !== 'delete') Object.defineProperty(parent, renames ? junk : key, property);
        }
        return tree;
      },
      { [fc.toStringMethod]: () => JSON.stringify(edits) },
    ),
  );

function slots(node) {
  if (typeof node !== 'object' || node === null) return [];
  return Object.keys(node).flatMap((key) => [[node, key], ...slots(node[key])]);
}

const SYNTAX = [...'"\'\\{}[],:#&*!|>@%-. \t\r\n\0é0aA', '', '\n  ', '\n---\n', '<<<<<<< ', '\\ud800'];

/** Up to three splices, for `spliced`. */
export const splices = fc.array(
  fc.tuple(
    fc.noBias(fc.nat()),
    fc.constantFrom(0, 1, 1, 7, 1e6),
    fc.oneof(fc.constantFrom(...SYNTAX), fc.uint8Array({ maxLength: 2 })),
  ),
  { minLength: 1, maxLength: 3 },
);

export function spliced(original, edits) {
  return edits.reduce((bytes, [position, removed, inserted]) => {
    const at = position % (bytes.length + 1);
    return Buffer.concat([bytes.subarray(0, at), Buffer.from(inserted), bytes.subarray(at + removed)]);
  }, Buffer.from(original));
}
