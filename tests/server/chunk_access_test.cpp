// What clients with limits get when they ask for chunks and presigned URLs, whatever they have been told.

#include "server/remote_volume.h"

namespace hither::server {
namespace {

struct ChunkAccess : RemoteVolume {
  static constexpr const char* kContent = "the bytes of a file";

  void SetUp() override {
    open();
    must(commit(kContent, true));
  }

  static Result<proto::LocatedChunks> locate(LiveLink& link, const proto::Digests& digests) {
    return link.call<proto::LocatedChunks>(net::make_frame(proto::VERB_LOCATE_CHUNKS, digests));
  }

  void expect_urls(LiveLink& link) const {
    EXPECT_TRUE(must(locate(link, {})).takes_uploads());
    EXPECT_EQ(must(locate(link, digests_of(kContent))).chunks(0).get().url(), location_of(kContent).object());
    EXPECT_OK(reserve(link, 100));
  }

  static void expect_only_the_server(LiveLink& link) {
    EXPECT_ERRNO(locate(link, {}), ENOTSUP);
    EXPECT_ERRNO(locate(link, digests_of(kContent)), ENOTSUP);
    EXPECT_ERRNO(reserve(link, 100), ENOTSUP);
    EXPECT_THAT(must(link.reply(link.ask(getting({kContent})))).payload, testing::HasSubstr(kContent));
    EXPECT_OK(link.reply(link.ask(putting({"another"}))));
  }
};

TEST_F(ChunkAccess, AConfinedClientGetsNoUrl) {
  expect_only_the_server(*dial({.client = "cat", .folder = "/team"}));
  expect_urls(*eve);
}

TEST_F(ChunkAccess, ADenialEndsTheUrlsOfAnOpenConnectionAndAReadOnlyRuleDoesNot) {
  const auto cat = dial({.client = "cat", .name = "cat"});
  expect_urls(*cat);
  options.warden->replace({.rules = {{.paths = {"*.pem"}, .access = fs::Access::kNone, .clients = {"cat"}}}});
  expect_only_the_server(*cat);
  expect_urls(*eve);
  options.warden->replace({.rules = {{.paths = {"/data"}, .access = fs::Access::kRead, .clients = {"cat"}}}});
  expect_urls(*cat);
}

TEST_F(ChunkAccess, WhereTheDefaultDeniesOnlyAClientThatIsAllowedEverythingGetsUrls) {
  options.warden->replace(
      {.rules = {{.paths = {"/"}, .access = fs::Access::kWrite, .clients = {"ann", "eve"}},
                 {.paths = {"/home"}, .access = fs::Access::kWrite, .clients = {"cat"}}},
       .otherwise = fs::Access::kNone});
  expect_only_the_server(*dial({.client = "cat", .name = "cat"}));
  expect_urls(*eve);
}

TEST_F(ChunkAccess, AReadOnlyClientGetsUrlsToReadAndUploadsByNoWay) {
  const auto cat = dial({.client = "cat", .read_only = true});
  EXPECT_FALSE(must(locate(*cat, {})).takes_uploads());
  EXPECT_EQ(must(locate(*cat, digests_of(kContent))).chunks(0).get().url(), location_of(kContent).object());
  EXPECT_ERRNO(reserve(*cat, 100), EROFS);
  EXPECT_ERRNO(cat->reply(cat->ask(putting({"another"}))), EROFS);
  EXPECT_TRUE(is_missing("another"));
}

}  // namespace
}  // namespace hither::server
