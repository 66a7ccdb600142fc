// What Ceph's gateway never does, played by a stub.
#include <fmt/core.h>

#include <cstdlib>
#include <mutex>

#include "s3/digest.h"
#include "s3/probe.h"
#include "s3/transfer.h"
#include "support/expect.h"
#include "support/s3_gateway.h"
#include "support/s3_stub.h"

namespace hither::s3 {
namespace {

using namespace std::chrono_literals;
using Reply = HttpStub::Reply;
using Asked = HttpStub::Request;

constexpr Patience kOnce{.stall_time = 30s, .retry_time = 0s};

std::unique_ptr<Client> client_of(const HttpStub& stub) {
  return must(Client::open("s3://team/data", s3_environment(stub.endpoint()), false, kOnce));
}

template <typename Call>
auto answered(const Reply& reply, const Call& call) {
  const HttpStub stub([&](const Asked&) { return reply; });
  return call(*client_of(stub));
}

Result<std::string> get_given(const Reply& reply) {
  return answered(reply, [](Client& client) { return client.get("key", 2, 3); });
}

Reply partial(const std::string& range, const std::string& body) {
  return {.status = 206, .headers = {{"content-range", range}}, .body = body};
}

Reply page(const std::vector<std::string>& keys, const std::string& next) {
  std::string body = fmt::format("<ListBucketResult><IsTruncated>{}</IsTruncated>", !next.empty());
  for (const std::string& key : keys) {
    body += fmt::format("<Contents><Key>{}</Key></Contents>", key);
  }
  return {.body = body + "<NextContinuationToken>" + next + "</NextContinuationToken></ListBucketResult>"};
}

Result<std::string> list_all(Client& client) {
  std::string all;
  HITHER_TRY(client.list("p/", [&](const std::vector<std::string>& keys) -> Result<bool> {
    for (const std::string& key : keys) {
      all.append(key).append(" ");
    }
    return true;
  }));
  return all;
}

TEST(OddStore, OnlyTheRangeThatWasAskedForIsAccepted) {
  EXPECT_EQ(must(get_given(partial("bytes 2-4/7", "cde"))), "cde");
  EXPECT_EQ(must(get_given(partial("bytes 2-4/*", "cde"))), "cde");
  EXPECT_EQ(must(get_given({.headers = {{"etag", "1"}}, .body = "abcde" + std::string(kMiB, 'f')})), "cde");
  EXPECT_ERRNO(get_given(partial("bytes 0-2/7", "abc")), kUnavailable);
  EXPECT_ERRNO(get_given(partial("bytes 2-3/7", "cd")), kUnavailable);
  EXPECT_ERRNO(get_given(partial("bytes 2-4/7", "cdefg")), kUnavailable);
  EXPECT_ERRNO(get_given({.status = 206, .body = "cde"}), kUnavailable);
}

TEST(OddStore, OnlyTheStoresOwnWordProvesDamage) {
  EXPECT_ERRNO(get_given(HttpStub::s3_error(404, "NoSuchKey")), ENOENT);
  EXPECT_ERRNO(get_given(HttpStub::s3_error(416, "InvalidRange")), EIO);
  EXPECT_ERRNO(get_given(partial("bytes 2-3/4", "cd")), EIO);
  EXPECT_ERRNO(get_given({.headers = {{"etag", "1"}}, .body = "abcd"}), EIO);
  for (const Reply& reply : {HttpStub::s3_error(404, "NoSuchBucket"), HttpStub::s3_error(403, "AccessDenied"),
                             Reply{.status = 404, .body = "<html>"}, Reply{.status = 301},
                             Reply{.body = "ok"}, Reply{.body = "down for maintenance"}}) {
    EXPECT_ERRNO(get_given(reply), kUnavailable);
    EXPECT_ERRNO(answered(reply, [](Client& client) { return client.put("key", {}); }), kUnavailable);
    EXPECT_ERRNO(answered(reply, [](Client& client) { return client.remove("key"); }), kUnavailable);
    EXPECT_ERRNO(answered(reply, list_all), kUnavailable);
  }
}

TEST(OddStore, AListingMayBeUnsortedAndHaveEmptyPages) {
  const HttpStub stub([](const Asked& request) {
    if (request.target.contains("continuation-token=a%2B%26%3D&")) {
      return page({}, "b");
    }
    return request.target.contains("continuation-token=b&") ? page({"p/a&amp;b", "q/stray"}, "")
                                                            : page({"p/z", "p/m"}, "a+&amp;=");
  });
  EXPECT_EQ(must(list_all(*client_of(stub))), "p/z p/m p/a&b ");
}

TEST(OddStore, AListingThatCannotEndIsAnError) {
  EXPECT_ERRNO(answered(page({"p/a"}, "again"), list_all), kUnavailable);
  EXPECT_ERRNO(
      answered({.body = "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"}, list_all),
      kUnavailable);
}

TEST(OddStore, ItsRefusalIsExplainedAndItsWordsAreNotRepeated) {
  const std::string words = "<Message>hush hush</Message><Token-0>hush</Token-0>";
  const std::vector<std::pair<Reply, std::string>> cases{
      {HttpStub::s3_error(400, "AuthorizationHeaderMalformed", words + "<Region>eu-west-1</Region>"),
       "is in the region eu-west-1, not us-east-1; set AWS_REGION=eu-west-1"},
      {{.status = 301, .headers = {{"x-amz-bucket-region", "eu-west-2"}}}, "set AWS_REGION=eu-west-2"},
      {HttpStub::s3_error(301, "PermanentRedirect", words), "is not in the region us-east-1"},
      {HttpStub::s3_error(403, "RequestTimeTooSkewed", words), "clock is too far from"},
      {{.status = 403, .headers = {{"date", "Fri, 24 May 2013 00:00:00 GMT"}}}, "minutes ahead of"},
      {HttpStub::s3_error(400, "ExpiredToken", words), "refuses the keys"},
      {HttpStub::s3_error(403, "AccessDenied", words), "grant them s3:ListBucket"},
      {HttpStub::s3_error(503, "hush hush"), "answered 503;"},
      {{.body = "<html>hush</html>"}, "does not answer as S3 does"}};
  for (const auto& [reply, cause] : cases) {
    const Result<Abilities> abilities = answered(reply, probe);
    ASSERT_FALSE(abilities);
    EXPECT_TRUE(abilities.error().message.contains(cause)) << abilities.error().message;
    EXPECT_FALSE(abilities.error().message.contains("hush")) << abilities.error().message;
  }
}

/// Checks no signature and no payload hash, ignores ranges, and has no conditional writes.
class LaxStore {
 public:
  explicit LaxStore(bool checks_checksums) : checks_checksums_(checks_checksums) {}

  Abilities abilities() {
    const Abilities found = must(probe(*client_of(stub_)));
    const std::scoped_lock lock(mutex_);
    EXPECT_TRUE(objects_.empty());
    return found;
  }

 private:
  Reply answer(const Asked& request) {
    const std::scoped_lock lock(mutex_);
    const std::string key(split_at(request.target, "?").first);
    const auto checksum = request.headers.find("x-amz-checksum-sha256");
    if (key == "/team") {
      return page({}, "");
    }
    if (request.headers.contains("if-none-match")) {
      return HttpStub::s3_error(501, "NotImplemented");
    }
    if (checks_checksums_ && checksum != request.headers.end() &&
        checksum->second != to_base64(sha256(request.body))) {
      return HttpStub::s3_error(400, "BadDigest");
    }
    if (request.method == "GET") {
      return {.headers = {{"etag", "1"}}, .body = objects_[key]};
    }
    objects_.erase(key);
    if (request.method == "PUT") {
      objects_[key] = request.body;
    }
    return {.headers = {{"etag", "1"}}};
  }

  const bool checks_checksums_;
  std::mutex mutex_;
  std::map<std::string, std::string> objects_;
  HttpStub stub_{[this](const Asked& request) { return answer(request); }};
};

TEST(OddStore, UploadsArePresignedOnlyByAHeaderThatItWasSeenToEnforce) {
  EXPECT_EQ(LaxStore(false).abilities().binding, Binding::kNone);
  const Abilities abilities = LaxStore(true).abilities();
  EXPECT_EQ(abilities.binding, Binding::kChecksum);
  EXPECT_FALSE(abilities.takes_conditions);
}

TEST(OddStore, PresignedUrlsGoByItsClock) {
  const Reply reply{.status = 204, .headers = {{"date", "Fri, 24 May 2013 00:00:00 GMT"}}};
  const std::string url = answered(reply, [](Client& client) {
    must(client.remove("key"));
    return client.presign({.key = "key"}, 60s);
  });
  EXPECT_TRUE(url.contains("X-Amz-Date=20130524T000"));
}

TEST(Transfers, UseNoProxyForLoopback) {
  // NOLINTBEGIN(concurrency-mt-unsafe): no other thread reads the environment.
  const HttpStub proxy([](const Asked&) { return Reply{.status = 502}; });
  const HttpStub store([](const Asked&) { return partial("bytes 0-0/1", "a"); });
  setenv("http_proxy", proxy.endpoint().c_str(), 1);
  unsetenv("no_proxy");
  unsetenv("NO_PROXY");
  EXPECT_OK(Transfers(kOnce).get(store.endpoint() + "/key", {}, 0, 1));
  unsetenv("http_proxy");
  // NOLINTEND(concurrency-mt-unsafe)
  EXPECT_EQ(proxy.connections(), 0U);
}

TEST(Transfers, SendNothingButWellFormedHttp) {
  const HttpStub store([](const Asked&) { return partial("bytes 0-0/1", "a"); });
  const TempFolder folder;
  must(replace_file(folder.path("file"), "a"));
  Transfers transfers;
  EXPECT_ERRNO(transfers.get("file://" + folder.path("file"), {}, 0, 1), kUnavailable);
  EXPECT_ERRNO(transfers.get(store.endpoint() + "/key", std::vector<std::string>{"a: b\r\nc: d"}, 0, 1),
               kUnavailable);
  EXPECT_EQ(store.connections(), 0U);
}

TEST(Transfers, EndWhenCancelledAndNameNoUrl) {
  CancelFlag cancel = false;
  const HttpStub store([&](const Asked&) {
    cancel = true;
    return Reply{.delivery = HttpStub::Delivery::kNever};
  });
  const Result<void> stored = Transfers({.stall_time = 1h, .retry_time = 1h})
                                  .put(store.endpoint() + "/key?X-Amz-Signature=hush", {}, {}, &cancel);
  ASSERT_FALSE(stored);
  EXPECT_EQ(stored.error().code, kUnavailable);
  EXPECT_EQ(stored.error().message, "the bucket is unavailable: the request was cancelled");
}

TEST(Retry, BacksOffAndMakesASecondAttemptHoweverLongTheFirstTook) {
  int attempts = 0;
  retry({.retry_time = 500ms}, nullptr, [&](std::chrono::milliseconds) { return ++attempts < 0; });
  EXPECT_GE(attempts, 2);
  EXPECT_LE(attempts, 7);
  std::vector<std::chrono::milliseconds> stall_times;
  retry({.stall_time = 5ms, .retry_time = 1ms}, nullptr, [&](std::chrono::milliseconds stall_time) {
    std::this_thread::sleep_for(stall_times.emplace_back(stall_time));
    return false;
  });
  EXPECT_EQ(stall_times, (std::vector{5ms, 10ms}));
}

}  // namespace
}  // namespace hither::s3
