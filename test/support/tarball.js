import { createHash } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { Header } from 'tar';

/** An npm tarball, the same for the same input. A name that starts with `/` lies outside its top folder. `{ link }` is a link. */
export function tarball(manifest, files = {}) {
  const blocks = Object.entries({ 'package.json': JSON.stringify(manifest), ...files }).flatMap(([name, content]) => {
    const linkpath = typeof content.link === 'string' ? content.link : undefined;
    const body = Buffer.from(linkpath ? '' : content);
    const header = new Header({
      path: name.startsWith('/') ? name.slice(1) : `package/${name}`,
      size: body.length,
      mode: 0o755,
      type: linkpath ? 'SymbolicLink' : 'File',
      linkpath,
      mtime: new Date(1e12),
    });
    header.encode();
    return [header.block, body, Buffer.alloc((512 - (body.length % 512)) % 512)];
  });
  return gzipSync(Buffer.concat([...blocks, Buffer.alloc(1024)]));
}

export const integrityOf = (bytes, algorithm = 'sha512') =>
  `${algorithm}-${createHash(algorithm).update(bytes).digest('base64')}`;
