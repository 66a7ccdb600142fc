#pragma once

#include <memory>
#include <string>
#include <string_view>

struct evp_md_ctx_st;

namespace hither::sdk {

/// The digest of a whole file. It is SHA-256, which the people who receive the file can check with any tool.
class ContentDigest {
 public:
  static constexpr std::string_view kPrefix = "sha256:";

  ContentDigest();

  void add(std::string_view bytes);

  /// Once.
  std::string finish();

 private:
  std::unique_ptr<evp_md_ctx_st, void (*)(evp_md_ctx_st*)> context_;
};

}  // namespace hither::sdk
