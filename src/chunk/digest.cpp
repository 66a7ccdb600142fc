#include "chunk/digest.h"

#include "chunk/hasher.h"

namespace hither::chunk {

Digest Digest::of(std::string_view plain, const Key* key) {
  Hasher hasher(key);
  hasher.add(plain);
  return hasher.digest();
}

std::optional<Digest> Digest::from_bytes(std::string_view bytes) {
  Digest digest;
  if (bytes.size() != digest.bytes.size()) {
    return std::nullopt;
  }
  bytes.copy(digest.bytes.data(), digest.bytes.size());
  return digest;
}

}  // namespace hither::chunk
