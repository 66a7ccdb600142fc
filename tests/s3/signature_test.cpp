// The requests and signatures are the examples of Amazon S3's API reference.
#include "s3/signature.h"

#include <gtest/gtest.h>

#include "s3/digest.h"

namespace hither::s3 {
namespace {

const Keys kKeys{.id = "AKIAIOSFODNN7EXAMPLE", .secret = "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"};

Signable example(const std::string& method, const std::string& key, const Query& query = {}) {
  return {.method = method,
          .path = "/" + uri_encode(key, "/"),
          .query = query,
          .headers = {{"host", "examplebucket.s3.amazonaws.com"}},
          .region = "us-east-1",
          .time = parse_iso_time("2013-05-24T00:00:00Z").value()};
}

std::string signature_of(Signable request, Headers more = {}, std::string_view body = "") {
  request.headers.merge(more);
  request.headers[kPayloadHashHeader] = to_hex(sha256(body));
  return std::string(split_at(sign(request, kKeys).at("authorization"), "Signature=").second);
}

TEST(Signature, MatchesTheKnownOnesInHeaders) {
  EXPECT_EQ(signature_of(example("GET", "test.txt"), {{"range", "bytes=0-9"}}),
            "f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41");
  EXPECT_EQ(
      signature_of(example("PUT", "test$file.text"),
                   {{"date", "Fri, 24 May 2013 00:00:00 GMT"}, {"x-amz-storage-class", "REDUCED_REDUNDANCY"}},
                   "Welcome to Amazon S3."),
      "98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd");
  EXPECT_EQ(signature_of(example("GET", "", {{"lifecycle", ""}})),
            "fea454ca298b7da1c68078a5d1bdbfbbe0d65c699e0f91ac7a200a0136783543");
  EXPECT_EQ(signature_of(example("GET", "", {{"prefix", "J"}, {"max-keys", "2"}})),
            "34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7");
}

TEST(Signature, MatchesTheKnownOneInAQuery) {
  EXPECT_EQ(presign(example("GET", "test.txt"), kKeys, std::chrono::days(1)),
            "X-Amz-Algorithm=AWS4-HMAC-SHA256"
            "&X-Amz-Credential=AKIAIOSFODNN7EXAMPLE%2F20130524%2Fus-east-1%2Fs3%2Faws4_request"
            "&X-Amz-Date=20130524T000000Z&X-Amz-Expires=86400&X-Amz-SignedHeaders=host"
            "&X-Amz-Signature=aeeed9bbccd4d02ee5c0109b86d86835f995330da4c265957d157751f604d404");
}

TEST(Signature, CoversASessionToken) {
  Keys keys = kKeys;
  keys.token = "a/b+c=";
  const Headers headers = sign(example("GET", "key"), keys);
  EXPECT_EQ(headers.at("x-amz-security-token"), keys.token);
  EXPECT_TRUE(headers.at("authorization").contains("SignedHeaders=host;x-amz-date;x-amz-security-token,"));
  EXPECT_TRUE(presign(example("GET", "key"), keys, std::chrono::days(1))
                  .contains("&X-Amz-Security-Token=a%2Fb%2Bc%3D&X-Amz-SignedHeaders="));
}

TEST(Digest, IsOfThePartsEndToEnd) {
  const std::vector<std::string_view> parts{"a", "", "bc"};
  EXPECT_EQ(to_base64(sha256(parts)), "ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=");
}

}  // namespace
}  // namespace hither::s3
