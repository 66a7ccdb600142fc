#include "chunk/key.h"

#include "base/bytes.h"
#include "base/result.h"
#include "chunk/hasher.h"

namespace hither::chunk {
namespace {

Digest keyed_digest(const Secret& key, std::string_view bytes) {
  Hasher hasher(key);
  hasher.add(bytes);
  return hasher.digest();
}

Secret derive(const Secret& key, std::string_view purpose) {
  Digest derived = keyed_digest(key, purpose);
  return Secret::take(derived.bytes);
}

}  // namespace

Key Key::generate() {
  std::string bytes = random_bytes(kSize);
  return Key(Secret::take(bytes));
}

Key::Key(Secret root)
    : root_(std::move(root)),
      for_names_(derive(root_, "hither 1 names")),
      for_frames_(derive(root_, "hither 1 frames")) {}

Secret Key::for_chunk(const Digest& digest) const { return derive(for_frames_, digest.view()); }

Digest Key::disguise(std::string_view hash) const {
  return keyed_digest(derive(root_, "hither 1 hashes"), hash);
}

Digest Key::cache_mask() const { return keyed_digest(root_, "hither 1 cache"); }

std::string Key::proof() const { return std::string(keyed_digest(root_, "hither 1 proof").view()); }

}  // namespace hither::chunk
