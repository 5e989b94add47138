/** All use of Sigstore's libraries. Hooks carry it as a file of its own, which only a provenance rule loads. */
import { bundleFromJSON } from '@sigstore/bundle';
import { TrustedRoot } from '@sigstore/protobuf-specs';
import { toSignedEntity, toTrustMaterial, Verifier } from '@sigstore/verify';

export interface VerifiedBundle {
  readonly payloadType: string;
  readonly payload: Buffer;
  /** Who vouched for the builder's identity. */
  readonly issuer: string | undefined;
  readonly subject: string | undefined;
  /** The signing certificate's extensions, by OID. */
  readonly extensions: ReadonlyMap<string, Buffer>;
}

/** The result throws unless a bundle's certificate chain, transparency log entries and signature all verify. */
export function bundleVerifier(trustedRoot: unknown): (bundle: unknown) => VerifiedBundle {
  const verifier = new Verifier(toTrustMaterial(TrustedRoot.fromJSON(trustedRoot)));
  return (json) => {
    const bundle = bundleFromJSON(json);
    if (bundle.content.$case !== 'dsseEnvelope') throw new Error('it holds no statement');
    const { identity } = verifier.verify(toSignedEntity(bundle));
    const { payloadType, payload } = bundle.content.dsseEnvelope;
    const extensions = new Map(identity?.oids?.map(({ oid, value }) => [oid?.id.join('.') ?? '', value]));
    return {
      payloadType,
      payload,
      issuer: identity?.extensions?.issuer,
      subject: identity?.subjectAlternativeName,
      extensions,
    };
  };
}
