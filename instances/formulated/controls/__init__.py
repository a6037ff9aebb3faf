"""The discrete controls of the network itself: tap changers, switched shunts and switches."""
