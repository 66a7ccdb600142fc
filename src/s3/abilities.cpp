#include "s3/abilities.h"

#include "s3/digest.h"

namespace hither::s3 {

Headers Abilities::conditions() const {
  return takes_conditions ? Headers{{"if-none-match", "*"}} : Headers();
}

Request presign_upload(const Client& client, const Abilities& abilities, const std::string& key,
                       std::uint64_t length, std::string_view sha256, std::chrono::seconds lifetime) {
  HITHER_CHECK(abilities.binding != Binding::kNone);
  Request request{.method = "PUT", .headers = abilities.conditions()};
  if (abilities.binding == Binding::kPayloadHash) {
    request.headers[kPayloadHashHeader] = to_hex(sha256);
  } else {
    request.headers["x-amz-checksum-sha256"] = to_base64(sha256);
  }
  // The length is signed too, but whoever sends the body states it.
  Call call{.method = "PUT", .key = key, .headers = request.headers};
  call.headers["content-length"] = std::to_string(length);
  request.url = client.presign(call, lifetime);
  return request;
}

}  // namespace hither::s3
