#include "server/chunked/proxy_roll.h"

#include <gmock/gmock.h>

#include "proto/proxy.pb.h"
#include "server/coordination.h"

namespace hither::server {
namespace {

using testing::ElementsAre;

TEST(ProxyRoll, ARepeatedOfferHearsOnceOfARevocationThatNobodyAnnounced) {
  const auto warden = std::make_shared<Warden>();
  ProxyRoll roll(warden);
  const auto proxy = std::make_shared<Recorder>();
  proxy->identity = {.client = "proxy", .proxy_group = "near"};
  const auto answer_to_offer = [&] {
    proto::OfferProxy offer;
    offer.set_address("127.0.0.1:7000");
    proxy->frames.clear();
    EXPECT_TRUE(roll.take(proxy, net::make_frame(proto::VERB_OFFER_PROXY, offer)));
    std::vector<int> verbs;
    std::ranges::transform(proxy->frames, std::back_inserter(verbs), &net::Frame::verb);
    return verbs;
  };
  EXPECT_THAT(answer_to_offer(),
              ElementsAre(proto::VERB_REPORT_DAMAGE, proto::VERB_REVOKED, proto::VERB_OFFER_PROXY));
  warden->revoke("ann");
  ASSERT_THAT(answer_to_offer(), ElementsAre(proto::VERB_REVOKED, proto::VERB_OFFER_PROXY));
  EXPECT_THAT(must(net::parse<proto::Revoked>(proxy->frames.front())).clients(), ElementsAre("ann"));
  EXPECT_THAT(answer_to_offer(), ElementsAre(proto::VERB_OFFER_PROXY));
}

}  // namespace
}  // namespace hither::server
