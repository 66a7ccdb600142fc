#include "server/sessions/part_joiner.h"

#include "chunk/samples.h"
#include "support/expect.h"

namespace hither::server {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t kPart = 64 * kKiB;

struct Parts : testing::Test {
  Result<std::optional<std::string>> add(std::size_t offset, std::size_t length = kPart,
                                         const std::string& client = "ann") {
    proto::PutChunks request;
    request.add_chunks()->set_stored_length(static_cast<std::uint32_t>(whole.size()));
    request.mutable_part()->set_upload(7);
    request.mutable_part()->set_offset(static_cast<std::uint32_t>(offset));
    return joiner.add(client, request, whole.substr(std::min(offset, whole.size()), length), now);
  }

  std::string whole = chunk::noise(2 * kPart + 5, 1);
  PartJoiner joiner{3 * kPart};
  Instant now;
};

TEST_F(Parts, JoinInAnyOrderAndDespiteRepeats) {
  EXPECT_FALSE(must(add(2 * kPart)));
  EXPECT_FALSE(must(add(0)));
  EXPECT_FALSE(must(add(0)));
  EXPECT_TRUE(must(add(kPart)) == whole);
  EXPECT_FALSE(must(add(kPart)));
}

TEST_F(Parts, OfDifferentClientsNeverMix) {
  EXPECT_FALSE(must(add(0)));
  EXPECT_FALSE(must(add(kPart)));
  EXPECT_FALSE(must(add(2 * kPart, kPart, "bob")));
  EXPECT_TRUE(must(add(2 * kPart)) == whole);
}

TEST_F(Parts, ThatGoStaleAreForgotten) {
  EXPECT_FALSE(must(add(0, 2 * kPart)));
  joiner.forget_stale(now += 1h);
  EXPECT_FALSE(must(add(2 * kPart)));
}

TEST_F(Parts, BeyondTheMemoryLimitPushOutTheUploadThatHasBeenQuietLongest) {
  EXPECT_FALSE(must(add(0, 2 * kPart, "bob")));
  now += 1s;
  EXPECT_FALSE(must(add(0, 2 * kPart)));
  EXPECT_FALSE(must(add(2 * kPart, kPart, "bob")));
  EXPECT_TRUE(must(add(2 * kPart)) == whole);
}

TEST_F(Parts, ThatOverlapOrAreTinyOrLieOutsideBreakTheProtocol) {
  EXPECT_ERRNO(add(0, 1), EPROTO);
  EXPECT_ERRNO(add(3 * kPart), EPROTO);
  EXPECT_FALSE(must(add(0, 2 * kPart)));
  EXPECT_ERRNO(add(kPart), EPROTO);
}

}  // namespace
}  // namespace hither::server
