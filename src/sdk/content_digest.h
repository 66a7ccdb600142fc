#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "chunk/key.h"

struct evp_md_ctx_st;

namespace hither::sdk {

/// The digest of a whole file. It is SHA-256, which the people who receive the file can check with any tool.
/// On an encrypted volume that is hashed again under the key, or the server could confirm a guess at the
/// content.
class ContentDigest {
 public:
  explicit ContentDigest(const chunk::Key* key);

  /// What finish() will start with.
  [[nodiscard]] std::string_view prefix() const { return key_ != nullptr ? "keyed:" : "sha256:"; }

  void add(std::string_view bytes);

  /// Once.
  std::string finish();

 private:
  const chunk::Key* key_;
  std::unique_ptr<evp_md_ctx_st, void (*)(evp_md_ctx_st*)> context_;
};

}  // namespace hither::sdk
