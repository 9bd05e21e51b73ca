/* BeeGFS's answer about a file's chunks. With BEEGFS_HEADER, the real header is checked. */
#include "stand_in.h"

#ifdef BEEGFS_HEADER
#include <beegfs_client.h>
#else
struct BeegfsIoctl_GetStripeInfo_Arg {
    uint32_t outPatternType, outChunkSize;
    uint16_t outNumTargets;
};
#define BEEGFS_IOC_GET_STRIPEINFO _IOR('f', 25, struct BeegfsIoctl_GetStripeInfo_Arg)
#define BEEGFS_STRIPEPATTERN_RAID0 1
#endif

FIELD(BeegfsIoctl_GetStripeInfo_Arg, outPatternType, 0, 4);
FIELD(BeegfsIoctl_GetStripeInfo_Arg, outChunkSize, 4, 4);
FIELD(BeegfsIoctl_GetStripeInfo_Arg, outNumTargets, 8, 2);
EQUAL(BEEGFS_IOC_GET_STRIPEINFO, _IOR('f', 25, char[12]));
EQUAL(BEEGFS_STRIPEPATTERN_RAID0, 1);

int beegfs_ioctl(unsigned long request, void *argument)
{
    REQUIRE(request == BEEGFS_IOC_GET_STRIPEINFO);
    if (*variable("STAND_IN_REFUSE") != '\0')
        return failure(ENOTTY);
    unsigned chunk, targets;
    REQUIRE(sscanf(variable("STAND_IN_LAYOUT"), "0:%u:%u", &chunk, &targets) == 2);
    *(struct BeegfsIoctl_GetStripeInfo_Arg *) argument = (struct BeegfsIoctl_GetStripeInfo_Arg) {
        .outPatternType = BEEGFS_STRIPEPATTERN_RAID0,
        .outChunkSize = chunk << 10,
        .outNumTargets = targets,
    };
    return 0;
}
