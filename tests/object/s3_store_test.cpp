// On Ceph's gateway. Each test starts one, so each covers a whole subject.
#include "object/s3_store.h"

#include <future>
#include <thread>

#include "base/bytes.h"
#include "s3/client.h"
#include "s3/digest.h"
#include "s3/transfer.h"
#include "support/expect.h"
#include "support/s3_faults.h"

namespace hither::object {
namespace {

using namespace std::chrono_literals;
using Parts = std::vector<std::string_view>;

constexpr s3::Patience kAmple{.stall_time = 30s, .retry_time = 30s};
constexpr s3::Patience kBrief{.stall_time = 30s, .retry_time = 100ms};

class S3Store : public testing::Test {
 protected:
  [[nodiscard]] Result<std::shared_ptr<Bucket>> connect(const s3::Patience& patience,
                                                        const s3::Environment& more = {},
                                                        const std::string& url = S3Gateway::url()) const {
    s3::Environment environment = faults_.environment();
    environment.insert(environment.end(), more.begin(), more.end());
    return connect_bucket({.url = url, .environment = environment, .patience = patience});
  }

  static void expect_refusal(const Result<std::shared_ptr<Bucket>>& bucket, const std::string& cause) {
    ASSERT_FALSE(bucket) << cause;
    const std::string& sentence = bucket.error().message;
    EXPECT_TRUE(sentence.contains(cause) && sentence.contains("; ")) << sentence;
    for (const char* secret : {S3Gateway::kAccessKey, S3Gateway::kSecretKey, "hush"}) {
      EXPECT_FALSE(sentence.contains(secret)) << sentence;
    }
  }

  /// Spoils two of each request.
  void expect_to_outlast(S3Fault fault, Store& store) {
    SCOPED_TRACE(static_cast<int>(fault));
    const std::string name = unique_name();
    const std::uint64_t before = faults_.spoilt();
    for (const char* method : {"PUT", "DELETE"}) {
      faults_.inject(fault, 2, {.method = method});
    }
    ASSERT_OK(store.put(name, Parts{bytes_, "end"}));
    faults_.inject(fault, 2, {.method = "GET"});
    EXPECT_TRUE(must(store.get(name, 5, bytes_.size() - 2)) == bytes_.substr(5) + "end");
    EXPECT_OK(store.remove(name));
    EXPECT_EQ(faults_.spoilt() - before, 6U);
  }

  S3Gateway gateway_;
  S3Faults faults_{gateway_};
  std::string name_ = unique_name();
  std::string bytes_ = random_bytes(600 * kKiB);
};

TEST_F(S3Store, StartUpNamesWhatIsWrongAndLeavesNothing) {
  expect_refusal(connect(kBrief, {}, "s3://nowhere/data"), "there is no bucket nowhere");
  expect_refusal(connect(kBrief, {"AWS_SECRET_ACCESS_KEY=hush"}), "(SignatureDoesNotMatch)");
  expect_refusal(connect(kBrief, {"AWS_ACCESS_KEY_ID=hush"}), "(InvalidAccessKeyId)");
  faults_.go_down();
  expect_refusal(connect(kBrief), "cannot reach the S3 endpoint " + faults_.endpoint());
  faults_.heal();
  faults_.inject(S3Fault::kAccessDenied, 1, {.method = "PUT"});
  expect_refusal(connect(kBrief), "may not write to s3://hither-test/data; grant them s3:PutObject");
  faults_.inject(S3Fault::kAccessDenied, 1, {.method = "GET"});
  expect_refusal(connect(kBrief), "s3:GetObject");
  faults_.inject(S3Fault::kSlowDown, 2);
  faults_.inject(S3Fault::kLostReply, 1, {.method = "PUT"});
  EXPECT_OK(connect(kAmple));
  EXPECT_EQ(gateway_.list(), std::vector<std::string>());
  faults_.inject(S3Fault::kAccessDenied, 1, {.method = "DELETE"});
  expect_refusal(connect(kBrief), "s3:DeleteObject");
}

TEST_F(S3Store, PassingFaultsAreOutlastedAndLastingOnesProveNothing) {
  const auto store = must(connect(kAmple))->open("volume");
  for (const S3Fault fault : {S3Fault::kInternalError, S3Fault::kSlowDown, S3Fault::kAccessDenied,
                              S3Fault::kReset, S3Fault::kLostReply, S3Fault::kTruncate}) {
    expect_to_outlast(fault, *store);
  }
  EXPECT_EQ(gateway_.list(), std::vector<std::string>());

  faults_.inject(S3Fault::kFlipRequest);
  ASSERT_OK(store->put(name_, Parts{bytes_}));
  EXPECT_TRUE(gateway_.read("data/volume/" + name_) == bytes_);
  EXPECT_OK(store->put(name_, Parts{bytes_}));
  EXPECT_ERRNO(store->put(name_, Parts{std::string_view(bytes_).substr(0, 9)}), EEXIST);

  faults_.inject(S3Fault::kIgnoreRange, 2);
  EXPECT_EQ(must(store->get(name_, 400'000, 9)), bytes_.substr(400'000, 9));
  EXPECT_ERRNO(store->get(name_, bytes_.size() - 1, 2), EIO);

  const auto restless = must(connect({.stall_time = 500ms, .retry_time = 30s}))->open("volume");
  faults_.inject(S3Fault::kStall);
  EXPECT_OK(restless->get(name_, 0, 1));

  const auto hasty = must(connect(kBrief))->open("volume");
  for (const S3Fault fault :
       {S3Fault::kSlowDown, S3Fault::kAccessDenied, S3Fault::kReset, S3Fault::kTruncate}) {
    faults_.inject(fault, S3Faults::kAlways);
    EXPECT_ERRNO(hasty->get(name_, 0, 9), kUnavailable);
    EXPECT_ERRNO(hasty->put(unique_name(), Parts{"abc"}), kUnavailable);
    EXPECT_ERRNO(hasty->remove(unique_name()), kUnavailable);
    faults_.heal();
  }
  EXPECT_OK(hasty->get(name_, 0, 9));
}

TEST_F(S3Store, RequestsRunSideBySideOnKeptConnectionsUntilCancelled) {
  const auto bucket = must(connect({.stall_time = 1h, .retry_time = 1h}));
  const auto store = bucket->open("volume");
  const std::string large = random_bytes(9 * kMiB);
  ASSERT_OK(store->put(name_, Parts{large}));
  const std::uint64_t connections = faults_.connections();
  const std::uint64_t bytes = faults_.bytes();
  for (std::size_t offset = 0; offset < large.size(); offset += kMiB) {
    EXPECT_EQ(must(store->get(name_, offset, 10)), large.substr(offset, 10));
  }
  EXPECT_EQ(faults_.connections(), connections);
  EXPECT_EQ(faults_.bytes() - bytes, 90U);

  faults_.inject(S3Fault::kStall, 4);
  std::vector<std::future<Result<std::string>>> stalled(4);
  for (auto& one : stalled) {
    one = std::async(std::launch::async, [&] { return store->get(name_, 0, 1); });
  }
  while (faults_.spoilt() < stalled.size()) {
    std::this_thread::sleep_for(1ms);
  }
  EXPECT_OK(store->get(name_, 0, 1));
  bucket->cancel();
  for (auto& one : stalled) {
    EXPECT_ERRNO(one.get(), kUnavailable);
  }
  EXPECT_ERRNO(store->remove(name_), kUnavailable);
}

TEST_F(S3Store, APresignedUploadStoresOnlyItsOwnContent) {
  const auto store = must(connect(kAmple))->open("volume");
  s3::Transfers transfers(kAmple);
  const Presigned put = store->presign_put(name_, bytes_.size(), s3::sha256(bytes_), 600s).value();
  const std::string other = random_bytes(bytes_.size());
  const Presigned for_other = store->presign_put(name_, other.size(), s3::sha256(other), 600s).value();
  gateway_.write("other", other);
  std::vector<std::string> as_copy = put.headers;
  as_copy.emplace_back("x-amz-copy-source: /hither-test/other");
  const auto expect_others_refused = [&] {
    EXPECT_ERRNO(s3::Transfers(kBrief).put(put.url, as_copy, Parts{bytes_}), kUnavailable);
    EXPECT_ERRNO(transfers.put(put.url, put.headers, Parts{other}), kUnavailable);
    EXPECT_ERRNO(transfers.put(put.url, put.headers, Parts{bytes_, "more"}), kUnavailable);
    EXPECT_ERRNO(transfers.put(put.url, put.headers, {}), kUnavailable);
    EXPECT_ERRNO(transfers.put(put.url, {}, Parts{other}), kUnavailable);
    EXPECT_ERRNO(transfers.put(put.url, for_other.headers, Parts{other}), kUnavailable);
  };
  expect_others_refused();
  EXPECT_ERRNO(store->get(name_, 0, 0), ENOENT);
  faults_.inject(S3Fault::kSlowDown);
  faults_.inject(S3Fault::kLostReply);
  ASSERT_OK(transfers.put(put.url, put.headers, Parts{bytes_}));
  expect_others_refused();
  EXPECT_OK(transfers.put(put.url, put.headers, Parts{bytes_}));
  EXPECT_TRUE(gateway_.read("data/volume/" + name_) == bytes_);

  const Presigned get = store->presign_get(name_, 600s).value();
  faults_.inject(S3Fault::kTruncate);
  EXPECT_EQ(must(transfers.get(get.url, get.headers, 7, 100)), bytes_.substr(7, 100));
  EXPECT_ERRNO(transfers.get(get.url, get.headers, 7, bytes_.size()), EIO);
  EXPECT_ERRNO(transfers.put(get.url, get.headers, Parts{other}), kUnavailable);
  ASSERT_OK(store->remove(name_));
  EXPECT_ERRNO(transfers.get(get.url, get.headers, 0, 1), ENOENT);
  EXPECT_FALSE(put.url.contains(S3Gateway::kSecretKey));
  EXPECT_FALSE(store->presign_get("../other", 600s));
  EXPECT_FALSE(store->presign_put(name_, 1, "no hash", 600s));
}

TEST_F(S3Store, ABucketKeepsItsStoresApartByPathAndByVirtualHost) {
  const std::string prefix = "a b/ü+%&=~";
  const std::string port = gateway_.endpoint().substr(gateway_.endpoint().rfind(':'));
  const s3::Environment by_host{"AWS_ENDPOINT_URL=http://localhost" + port,
                                "AWS_S3_ADDRESSING_STYLE=virtual"};
  const auto bucket = must(connect(kAmple, by_host, S3Gateway::url(prefix + "/")));
  EXPECT_EQ(bucket->url(), S3Gateway::url(prefix));
  const Presigned put = bucket->open("one-more")->presign_put(name_, 3, s3::sha256("abc"), 600s).value();
  EXPECT_TRUE(put.url.starts_with("http://hither-test.localhost:"));
  ASSERT_OK(s3::Transfers(kAmple).put(put.url, put.headers, Parts{"abc"}));
  EXPECT_EQ(must(must(connect(kAmple, {}, bucket->url()))->open("one-more")->get(name_, 0, 3)), "abc");

  constexpr std::size_t kCount = 25;
  for (std::size_t count = 0; count < kCount; ++count) {
    must(bucket->open("one")->put(unique_name(), Parts{"abc"}));
  }
  std::vector<std::size_t> pages;
  const auto note = [&](const std::vector<std::string>& keys) -> Result<bool> {
    return pages.emplace_back(keys.size()) > 0;
  };
  must(must(s3::Client::open(bucket->url(), gateway_.environment()))->list(prefix + "/one/", note, 10));
  EXPECT_EQ(pages, (std::vector<std::size_t>{10, 10, 5}));

  gateway_.write(prefix + "/one/notes.txt", "not ours");
  ASSERT_OK(bucket->erase_all("one"));
  EXPECT_EQ(gateway_.list(), (std::vector{prefix + "/one-more/" + name_, prefix + "/one/notes.txt"}));
}

}  // namespace
}  // namespace hither::object
